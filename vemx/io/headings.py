"""What the heading of a column says: its role and its unit."""

import re
from typing import NamedTuple

from vemx.io.numerals import is_missing

#: Headings in lower case without spaces or punctuation. Earlier names of a sensor are preferred.
_HEADINGS_OF_ROLE = {
    "value": "value values val reading readings measurement measured measuredvalue observation "
    "observed obs concentration conc sensorvalue sensorreading",
    "sigma": "sigma \u03c3 std sd stdev stddev standarddeviation stderr standarderror error err "
    "uncertainty unc noise",
    "name": "name sensorname stationname sensor station label sensorid stationid site siteid "
    "well wellid probe point id siteno sitename wellname stationnm",
    "other": "index unnamed0 row no nr number date time timestamp year note notes comment "
    "comments remark remarks flag status unit units weight variance var",
}
ROLES = {name: role for role, names in _HEADINGS_OF_ROLE.items() for name in names.split()}
_UNITS = {
    name: names.split()[0]
    for names in (
        "m metre metres meter meters masl mamsl maod mahd mnap",
        "km kilometre kilometres kilometer kilometers",
        "cm centimetre centimetres centimeter centimeters",
        "mm millimetre millimetres millimeter millimeters",
        "um",
        "ft foot feet",
        "in inch inches",
        "mi mile miles",
        "\u00b0 deg degree degrees",
        "% percent pct",
    )
    for name in names.split()
}
# A unit with the direction of its axis, as in degrees_east or mN, or the name of the axis alone.
_DIRECTED_UNIT = re.compile(
    r"(\u00b0|deg(?:rees?)?|m(?=[EN]$|east|north)|)[_,]?(?:[ENXYZ]|(?i:east|north)(?:ing)?)"
    r"|(m)(?i:a\.?m?\.?s\.?l\.?)"
)

# A coordinate's heading is the name of its axis, with up to four of these words on either side.
# Any other word, as in x_error or wind_north, makes it another quantity.
_PLACE = (
    r"loc(?:ation|al)?|[ck]oord(?:inat(?:e|en)?|enada|onn[e\u00e9]e)?s?|coo|pos(?:ition)?|point|pt"
    r"|centroid|cent(?:er|re)|geom(?:etry)?|grid|map|site|station|well|sensor|sample|collar|gps"
    r"|measure|(?:wgs|nad|etrs|gda|sirgas|epsg)\d*+|dd"
)
_PLANE = (
    rf"{_PLACE}|proj(?:ected)?|(?:utm|mga|zone|gk|lv|ch|lambert|osgb)\d*+[ns]?|l93|rd|bng|nztm"
    r"|stateplane|spcs|sp"
)
_SPHERE = rf"{_PLACE}|dec(?:imal)?|deg(?:rees)?"
_HEIGHT = rf"{_PLANE}|(?:navd|ngvd)\d*+|a?msl|asl"
#: The names of the axes, by role. Those in one group are used together.
_AXES = (
    (_PLANE, {"x": "x", "y": "y", "z": "z"}),
    (
        _PLANE,
        {
            "x": "east(?:ings?)?|l?este|est|oo?st|ostwert|rechtswert",
            "y": "north(?:ings?)?|norte|noo?rd|nordwert|hochwert",
        },
    ),
    (_PLANE, {"x": "e", "y": "n"}),
    (_SPHERE, {"longitude": "x?(?:long?|longitude?|lng)", "latitude": "[xy]?(?:lat|latitude?)"}),
    (_HEIGHT, {"z": "elev(?:ation)?|alt(?:itude?|va)?|height|h(?:\u00f6|oe)he|cota|rl"}),
)
_COORDINATES = [
    (role, group, re.compile(f"((?:{words}){{0,4}})(?:{axis})((?:{words}){{0,4}})(?:m|ft)?"))
    for group, (words, axes) in enumerate(_AXES)
    for role, axis in axes.items()
]
#: The frame of a bare E and N, which may as well be a modulus, a count or nitrogen.
BARE_LETTERS = "2:|"
_DEGREES = re.compile(r"0:\|?(?:wgs\d*+|epsg4326|dd)\|?")
_DEPTH = re.compile(r"depth|tiefe|teufe|profond|profund|diepte|below|bgs|bgl|\btvd", re.IGNORECASE)


class Heading(NamedTuple):
    """A column's heading as written, the name and the unit in it, and the role that it gives.

    Attributes:
        frame: What the heading of a coordinate shares with those of the other axes, as ``X_UTM``
            does with ``Y_UTM`` but not with ``Y``.
    """

    text: str
    key: str = ""
    unit: str = ""
    role: str | None = None
    frame: str = ""

    @property
    def may_be_noise(self) -> bool:
        """Whether some word of the heading speaks of an uncertainty."""
        return any(
            ROLES.get(word.lstrip("0123456789")) == "sigma" or word in ("variance", "var")
            for word in words_of(self.text)
        )

    @property
    def is_depth(self) -> bool:
        """Whether the heading speaks of a distance downwards."""
        return bool(_DEPTH.search(self.text))


def words_of(text: str) -> list[str]:
    """The runs of letters and digits in a text, in lower case."""
    return re.findall(r"[^\W_]+", text.lower())


def _coordinate(key: str) -> tuple[str | None, str]:
    """The role and the frame of a coordinate, or None for any other heading."""
    # USGS marks values with _va. Without dec_, its angles are packed as DDMMSS.
    key = re.sub(r"^(dec.*)va$", r"\1", key)
    for role, group, pattern in _COORDINATES:
        if match := pattern.fullmatch(key):
            frame = f"{group}:{match[1]}|{match[2]}"
            if _DEGREES.fullmatch(frame):
                role = {"x": "longitude", "y": "latitude"}.get(role, role)
            return role, frame
    return None, ""


def parse_heading(text: str) -> Heading:
    """Read ``x``, ``X (m)``, ``x [m]``, ``x / m``, ``x in m``, ``x_m`` or ``value_std``."""
    # The Water Quality Portal writes paths, such as ActivityLocation/LatitudeMeasure.
    name = re.sub(r"^\w*Location/(?=L)", "", text)
    name, *rest = re.split(r"[(\[/]|\sin\s|(?=%)|(?=\u00b0)", name, maxsplit=1)
    unit = re.sub(r"[\s()\[\]]|[\u00b5\u03bc]", lambda m: "u" * m[0].isalpha(), "".join(rest))
    words = words_of(name)
    if len(words) > 1 and words[-1] in _UNITS:
        words, unit = words[:-1], unit or words[-1]
    key = "".join(words)
    role, frame = (ROLES[key], "") if key in ROLES else _coordinate(key)
    if frame and (directed := _DIRECTED_UNIT.fullmatch(unit)):
        unit = directed[1] or directed[2] or ""
    # Case is kept because it tells milli from mega, except for the litre, which is l or L.
    unit = _UNITS.get(unit.lower(), unit.replace("L", "l"))
    if role == "value" and name.rstrip().endswith("#"):
        role = "other"
    if not role and sorted(ROLES.get(word, "") for word in words) == ["sigma", "value"]:
        role = "sigma"
    return Heading(text, key, "" if is_missing(unit) else unit, role, frame)


def columns_named(name: str, headings: list[Heading]) -> list[int]:
    """The columns with exactly this heading, or else with it in any case and with any unit."""
    key = parse_heading(name).key
    return [i for i, h in enumerate(headings) if h.text == name] or [
        i for i, h in enumerate(headings) if h.key and h.key == key
    ]
