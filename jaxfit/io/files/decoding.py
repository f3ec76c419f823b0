"""Turn bytes into text."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """Return the text, and a note if its encoding had to be guessed."""
    chosen = encoding or _guess(data)
    try:
        text = data.decode(chosen).replace("\ufeff", "").rstrip("\x1a\0")
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"cannot read the file as {chosen} ({error}); set --encoding") from None
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(
            "the file is binary or damaged; expected text, Parquet, .xlsx, .npy or .npz. If it is "
            "text, set --encoding."
        )
    return text, [] if encoding or chosen.startswith("utf") else [f"encoding {chosen}"]


def _guess(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(head) / 4:
            return encoding
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        lenient = data.decode("utf-8", "replace")
        if 10 * lenient.count("\ufffd") < len(re.findall(r"[^\x00-\x7f]", lenient)):
            line = data.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"line {line} is not UTF-8, unlike the rest; correct it, or set --encoding"
            ) from None
        return _code_page(data)
    return "utf-8"


def _code_page(data: bytes) -> str:
    # Western text has its accents one or two at a time, which is too little for statistics.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[^\n]*[\x80-\xff][^\n]*", data[: 2**20])[:200])
        common = ["cp1251", "cp932", "gb18030", "cp949", "cp1250", "cp1253", "mac_roman", "cp850"]
        best = from_bytes(words, cp_isolation=common).best()
        return best.encoding if best else "latin-1"
    return "cp1252"
