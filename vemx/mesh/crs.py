"""The text that names a coordinate reference system."""

import re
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
