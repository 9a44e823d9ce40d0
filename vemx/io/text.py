"""Decoding text as editors, spreadsheets and shells save it."""

import codecs
import os
import re
from pathlib import Path

# The mark of UTF-32 begins with that of UTF-16, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def wide_encoding(raw: bytes) -> str | None:
    """The encoding of UTF-16 or UTF-32 text, with or without a byte-order mark."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:512:2], raw[1:512:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 0 not in low:
            return encoding
    return None


def decode(raw: bytes) -> str:
    """The text in some bytes, as `read_text` gives it."""
    encoding = wide_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"The text is truncated or not valid {encoding.upper()} at byte {error.start}. "
                "Save it again as UTF-8."
            ) from None
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        # CR CR LF is what Windows makes of CR LF that is written in text mode.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        # Instruments pad the comments of Geosoft files, which begin with a slash, with NULs.
        text = re.sub(r"(?m)^/.*", lambda comment: comment[0].replace("\0", ""), text)
    if "\0" in text:
        raise ValueError("The file holds binary data where text is expected. Save it as text.")
    return text


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, without a byte-order mark and with line feeds as its only line ends.

    UTF-8, UTF-16 and marked UTF-32 are recognised, and anything else is taken as Windows-1252.

    Raises:
        ValueError: If the file is not text. The caller adds the file's name.
    """
    return decode(Path(path).read_bytes())
