"""Text files as editors save them."""

import codecs

from pfs.core.errors import Invalid

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def decode_text(raw: bytes) -> str:
    """UTF-8, 16 or 32, with or without a byte-order mark, as text whose lines end in LF.

    Bytes that are not UTF-8 become surrogate escapes, as in names: no code page is guessed.
    """
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise Invalid(f"it is damaged {encoding} at byte {error.start}; save it as UTF-8") from None
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Files that were joined keep their marks, and DOS tools end a file with Ctrl-Z.
    return "\n".join(line.lstrip("\ufeff") for line in text.split("\n")).removesuffix("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if max(even, odd) * 4 > len(raw):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
