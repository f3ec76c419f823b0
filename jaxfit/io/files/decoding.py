"""Turn bytes into text."""

import math
import re

# A few names are too little to tell code pages apart, so only that of Western Windows is tried.
_NARROW = ["utf_8", "cp1252"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_DAMAGED = (
    "the file is binary or damaged; expected text, Parquet, .xlsx, .npy or .npz. If it is text, "
    "set --encoding."
)


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """Return the text, and a note if it was taken to be in a legacy code page."""
    chosen = encoding or _likeliest(data)
    try:
        # Neither a byte-order mark nor the padding that DOS and some loggers end with is text.
        text = data.decode(chosen).replace("\ufeff", "").rstrip("\x1a\0")
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"cannot read the file as {chosen} ({error}); set --encoding") from None
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(_DAMAGED)
    if encoding or chosen.startswith("utf"):
        return text, []
    if word := re.search(r"[^\x00-\x7f]{3,}", text):  # Western words never have so many in a row.
        raise ValueError(
            f"the file is not in UTF-8, and reads as {word[0][:12]!r} in {chosen}; set --encoding "
            "to that, or to another code page such as cp1251, cp932 or gbk"
        )
    return text, [f"encoding {chosen}"]


def _likeliest(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # Every digit of UTF-16 has a zero byte, and the other encodings have none.
    among = _WIDE if b"\0" in data.rstrip(b"\0") else _NARROW
    # The library ranks by likeness to prose, which a table of numbers has little of. So none is
    # refused for that, and no code page goes before valid UTF-8.
    names = [x.encoding for x in from_bytes(data, cp_isolation=among, threshold=math.inf)]
    if not names:
        raise ValueError(_DAMAGED)
    return "utf_8" if "utf_8" in names else names[0]
