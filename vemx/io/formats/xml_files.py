"""Parsing the XML files that describe meshes."""

import re
from pathlib import Path
from xml.etree import ElementTree

from vemx.io.formats.isolation import RefusalError
from vemx.io.text import read_text


def root_of(path: Path, tag: str, kind: str) -> ElementTree.Element:
    """The root element, which must have the tag of this kind of file. No link is followed."""
    # The text is decoded already, and editors put blank lines before the declaration.
    text = re.sub(r"\A(\s*)<\?xml.*?\?>", r"\1", read_text(path))
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise RefusalError(f"{path.name} is truncated, or is not XML: {error}.") from None
    if root.tag != tag:
        raise RefusalError(f"{path.name} is not {kind}: it starts with <{root.tag}>, not <{tag}>.")
    return root
