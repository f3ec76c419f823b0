"""Turn bytes into text."""

import codecs
import re
import unicodedata

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A syllable with a plain first consonant, a common vowel, and a common last consonant or none.
_EVERYDAY = re.compile(
    "[\u1100\u1102\u1103\u1105-\u1107\u1109\u110b\u110c\u110e-\u1112]"
    "[\u1161-\u1163\u1165-\u1167\u1169\u116a\u116d-\u116f\u1172\u1173\u1175]"
    "[\u11a8\u11ab\u11af\u11b7\u11b8\u11bc]?"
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
    words = b" ".join(re.findall(rb"[^\n]*[\x80-\xff][^\n]*", data[: 2**20])[:200])
    best = "cp1252"
    # Western text has its accents one or two at a time, which is too little for statistics.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        common = ["cp1251", "cp932", "gb18030", "cp949", "cp1250", "cp1253", "mac_roman", "cp850"]
        likeliest = from_bytes(words, cp_isolation=common).best()
        best = likeliest.encoding if likeliest else "latin-1"
    elif re.search(rb"[A-Za-z][\x80-\xff]|[\x80-\xff][a-z]", words):
        return best
    # Chinese and Korean use the same pairs of bytes. A few names are too little for the library.
    runs = re.findall(rb"[\x80-\xff]+", words)
    paired = all(re.fullmatch(rb"([\xa1-\xf7][\xa1-\xfe])+", run) for run in runs)
    alphabetic = best in ("cp1251", "cp1253") and not re.search(
        rb"[\xa1-\xa7\xa9-\xb7\xb9-\xbf]", words
    )
    if not paired or alphabetic:
        return best
    return "cp949" if _is_korean(b"".join(runs).decode("cp949", "replace")) else "gb18030"


def _is_korean(text: str) -> bool:
    """Korean is nearly all everyday syllables. Chinese that is read as Korean is any of them."""
    letters = [unicodedata.normalize("NFD", c) for c in set(text) if c.isalpha() or c == "\ufffd"]
    return sum(bool(_EVERYDAY.fullmatch(c)) for c in letters) > 0.75 * len(letters)
