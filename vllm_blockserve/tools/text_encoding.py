"""Tells the encoding of a text file, as editors and shells save them."""

import codecs

# UTF-32's little-endian byte order mark (BOM) starts with UTF-16's, so it must be tried first.
ENCODING_BY_BOM = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
DOS_END_OF_FILE = "\x1a"


def choose_encoding(first_bytes: bytes, named_encoding: str | None) -> str:
    """A byte order mark decides, and then the encoding that the user has named."""
    for bom, encoding in ENCODING_BY_BOM.items():
        if first_bytes.startswith(bom):
            return encoding
    if named_encoding:
        try:
            b"a".decode(named_encoding, "replace")
        except LookupError:
            raise ValueError(
                f"--encoding {named_encoding} is not an encoding that Python knows"
            ) from None
        return named_encoding
    # UTF-16 without a BOM shows in the zero byte of a first Latin letter.
    if first_bytes[:1] == b"\0":
        return "utf-16-be"
    if first_bytes[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8"
