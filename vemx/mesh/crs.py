"""The text that names a coordinate reference system."""

import re
from collections.abc import Iterable
from numbers import Integral
from typing import Any

#: A code, WKT or PROJ's parameters. GDAL would take other texts for files or network addresses.
_FORMS = re.compile(
    r"(urn:ogc:def:crs:)?(EPSG|ESRI|OGC|IGNF|IAU_\d+):[\w.:+]+"
    r"|(PROJC|GEOGC|GEODC|COMPD_C|COMPOUNDC|BOUNDC|LOCAL_C|ENGC)R?S\s*\[.*\]"
    r"|\+proj=[-+=.,\w\s]+",
    re.IGNORECASE | re.DOTALL,
)
CRS_ADVICE = 'Give a code such as "EPSG:25832", or the WKT text of a .prj file.'


def as_crs(given: Any) -> str | None:
    """The text for a code, an EPSG number, WKT, PROJ's parameters or an object with ``to_wkt``."""
    if given is None:
        return None
    text = given.to_wkt() if hasattr(given, "to_wkt") else given
    if isinstance(text, Integral | str) and str(text).isdecimal():
        text = f"EPSG:{text}"
    if not isinstance(text, str) or not _FORMS.fullmatch(text.strip()):
        raise ValueError(f"crs={given!r:.80} is not a coordinate reference system. {CRS_ADVICE}")
    return text.strip()


def shared_crs(layers: Iterable[Any], notes: list[str]) -> str | None:
    """The system of those layers that have a ``crs``, or None with a warning if they differ."""
    found = list(dict.fromkeys(filter(None, (as_crs(getattr(e, "crs", None)) for e in layers))))
    if len(found) > 1:
        notes.append(
            f"The layers name different coordinate systems, {found[0]:.40} and {found[1]:.40}, but "
            "their coordinates are used as they are. Project them to one, and assign mesh.crs."
        )
    return found[0] if len(found) == 1 else None
