"""Which column of a table of sensors is which, and in what units."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from vemx.errors import option
from vemx.io.numerals import is_missing, is_number, quoted
from vemx.io.tables import Table, is_counter, listed

#: Headings in lower case without spaces or punctuation. Earlier names of a sensor are preferred.
_HEADINGS_OF_ROLE = {
    "x": "x easting east xcoord xcoordinate coordx xpos xposition posx positionx utmx",
    "y": "y northing north ycoord ycoordinate coordy ypos yposition posy positiony utmy",
    "longitude": "longitude long lon lng",
    "latitude": "latitude lat",
    "value": "value values val reading readings measurement measured measuredvalue observation "
    "observed obs concentration conc sensorvalue sensorreading",
    "sigma": "sigma \u03c3 std sd stdev stddev standarddeviation stderr standarderror error err "
    "uncertainty unc noise",
    "name": "name sensorname stationname sensor station label sensorid stationid site siteid "
    "well wellid probe point id",
    "other": "index unnamed0 row no nr number date time timestamp year note notes comment "
    "comments remark remarks flag status unit units weight variance var",
}
_ROLES = {name: role for role, names in _HEADINGS_OF_ROLE.items() for name in names.split()}
#: A coordinate's heading may also be its axis with some of these words before or after it.
_AFFIX = "loc(?:ation|al)?|coord(?:inate)?s?|pos(?:ition)?|point|centroid|grid|map|proj(?:ected)?"
_PLANE = rf"(?:{_AFFIX}|(?:utm|gk|lv|epsg)\d*+[ns]?|rd|bng|lambert\d*+){{0,3}}"
_SPHERE = rf"(?:{_AFFIX}|dec(?:imal)?|dd|va|measure|gps|(?:wgs|nad)\d*+){{0,3}}"
_COORDINATES = {
    role: re.compile(f"{affixes}(?:{axis}){affixes}")
    for role, axis, affixes in (
        ("x", "x|east(?:ing)?|este|rechtswert", _PLANE),
        ("y", "y|north(?:ing)?|norte|hochwert", _PLANE),
        ("longitude", "long?|longitude|lng", _SPHERE),
        ("latitude", "lat|latitude", _SPHERE),
    )
}
_UNITS = {
    name: names.split()[0]
    for names in (
        "m metre metres meter meters",
        "km kilometre kilometres kilometer kilometers",
        "cm centimetre centimetres centimeter centimeters",
        "mm millimetre millimetres millimeter millimeters",
        "um",
        "ft foot feet",
        "in inch inches",
        "mi mile miles",
        "\u00b0 deg degree degrees \u00b0e \u00b0n",
        "% percent pct",
    )
    for name in names.split()
}


class _Heading(NamedTuple):
    """A column's heading as written, the name and the unit in it, and the role that it gives."""

    text: str
    key: str = ""
    unit: str = ""
    role: str | None = None


def _columns_advice() -> str:
    example = option("columns", ["name", "x", "y", None, "value", "sigma"])
    return f"give the role of every column, used or not, as in {example}"


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())


def _parse_heading(text: str) -> _Heading:
    """Read ``x``, ``X (m)``, ``x [m]``, ``x / m``, ``x in m``, ``x_m`` or ``value_std``."""
    name, *rest = re.split(r"[(\[/]|\sin\s|(?=%)", text, maxsplit=1)
    unit = re.sub(r"[\s()\[\]]|[\u00b5\u03bc]", lambda m: "u" * m[0].isalpha(), "".join(rest))
    words = _words(name)
    if len(words) > 1 and words[-1] in _UNITS:
        words, unit = words[:-1], unit or words[-1]
    # Case is kept because it tells milli from mega, except for the litre, which is l or L.
    unit = _UNITS.get(unit.lower(), unit.replace("L", "l"))
    key = "".join(words)
    role = _ROLES.get(key) or next((r for r, p in _COORDINATES.items() if p.fullmatch(key)), None)
    if role == "value" and name.rstrip().endswith("#"):
        role = "other"
    if not role and sorted(_ROLES.get(word, "") for word in words) == ["sigma", "value"]:
        role = "sigma"
    return _Heading(text, key, "" if is_missing(unit) else unit, role)


def is_header(fields: list[str]) -> bool:
    """Whether some fields name both coordinates."""
    roles = {_parse_heading(field).role for field in fields}
    return roles >= {"x", "y"} or roles >= {"longitude", "latitude"}


def _may_be_noise(heading: _Heading) -> bool:
    return any(
        _ROLES.get(word.lstrip("0123456789")) == "sigma" or word in ("variance", "var")
        for word in _words(heading.text)
    )


def _single_column(role: str, found: list[int], headings: list[_Heading], line: int) -> int:
    """The one column that can have a role."""
    if len(found) == 1:
        return found[0]
    mend = f"Pass {option('value', 'HEADING')}" if role == "value" else "Rename the columns"
    texts = listed([quoted(headings[i].text) for i in found or range(len(headings))])
    cause = f"Each of {texts} could be" if found else f"None of {texts} is known as"
    raise ValueError(f"Line {line}: {cause} the {role} column. {mend}, or {_columns_advice()}.")


def _value_columns(
    table: Table, headings: list[_Heading], named: list[int], unknown: list[int], names: list[int]
) -> list[int]:
    """The columns that may hold the readings.

    The headings of ``named`` mean a value, those of ``names`` mean a sensor's name, and those of
    ``unknown`` mean nothing that is known.
    """

    def column(i: int) -> list[str]:
        return [row.fields[i] for row in table.rows]

    # A column of bounds such as <4, or of missing readings, is a candidate too. Otherwise another
    # column would be taken for the readings without a warning.
    numeric = [
        i
        for i in unknown
        if headings[i].key
        and not _may_be_noise(headings[i])
        and (
            any(re.match(r"\W*+\d[^-/:]*+($|(?<=[eEdD])-)", field) for field in column(i))
            or all(map(is_missing, column(i)))
        )
    ]
    if named:
        return named + numeric if is_counter(column(named[0])) else named
    return numeric + [
        i
        for i in names
        if all(is_number(field) or is_missing(field) for field in column(i))
        and any(is_number(field) and not field.isdecimal() for field in column(i))
    ]


def _check_unit_column(table: Table, column: int, value: int) -> None:
    rows = [r for r in table.rows if not any(is_missing(r.fields[i]) for i in (column, value))]
    units = {
        text: _parse_heading(f"value ({text})").unit for text in {r.fields[column] for r in rows}
    }
    for row in rows:
        if units[row.fields[column]] != units[first := rows[0].fields[column]]:
            raise ValueError(
                f"Line {row.line} has the unit {quoted(row.fields[column])}, but line "
                f"{rows[0].line} has {quoted(first)}. Convert the readings to one unit."
            )


def _repeats(table: Table, columns: list[int], others: list[int]) -> bool:
    """Whether each of some columns is a copy of one of the others."""
    return all(
        any(all(row.fields[i] == row.fields[j] for row in table.rows) for j in others)
        for i in columns
    )


def _roles_by_heading(
    table: Table, headings: list[_Heading], line: int, value: str | None, notes: list[str]
) -> dict[str, int]:
    """The column of each role in a table with a header."""
    roles = {}
    if value is not None:
        wanted = [i for i, h in enumerate(headings) if h.text == value] or [
            i for i, h in enumerate(headings) if h.key and h.key == _parse_heading(value).key
        ]
        if not wanted:
            texts = listed([quoted(h.text) for h in headings])
            raise ValueError(f"Line {line}: There is no column {value!r}. Choose from {texts}.")
        roles["value"] = _single_column("value", wanted, headings, line)

    def having(role: str | None) -> list[int]:
        return [i for i, h in enumerate(headings) if h.role == role and i not in roles.values()]

    plane = ("x", "y") if having("x") and having("y") else ("longitude", "latitude")
    if _repeats(table, having("x"), having("longitude")) and _repeats(
        table, having("y"), having("latitude")
    ):
        plane = ("longitude", "latitude")
    for role, name in zip("xy", plane, strict=True):
        # A plain x is preferred to a compound such as x_local.
        plain = [i for i in having(name) if headings[i].key in _ROLES]
        roles[role] = _single_column(role, plain or having(name), headings, line)
    if having("sigma"):
        roles["sigma"] = _single_column("sigma", having("sigma"), headings, line)
    if "value" not in roles:
        candidates = _value_columns(table, headings, having("value"), having(None), having("name"))
        roles["value"] = _single_column("value", candidates, headings, line)
    if having("name"):
        roles["name"] = min(having("name"), key=lambda i: list(_ROLES).index(headings[i].key))
    for i in (i for i in having("other") if headings[i].key in ("unit", "units")):
        _check_unit_column(table, i, roles["value"])
    for i, heading in enumerate(headings):
        if "sigma" not in roles and i not in roles.values() and _may_be_noise(heading):
            notes.append(
                f"Column {quoted(heading.text)} is not used. If it holds standard deviations in "
                "the readings' unit, name it sigma."
            )
    return roles


def _roles_by_position(table: Table, notes: list[str]) -> dict[str, int]:
    """The column of each role in a table without a header that is known."""
    line, fields, _ = table.rows[0]
    mend = f"Give the table a header such as 'x,y,value', or {_columns_advice()}."
    for title in table.titles:
        filled = [field for field in title.fields if field]
        known = {_ROLES.get(word) for word in _words(" ".join(filled))} - {None, "other", "name"}
        shaped = len(filled) >= max(2, len(fields) - (table.delimiter != " "))
        if not title.comment and (
            any(map(is_number, filled[:1]))
            or (shaped and (table.delimiter != " " or len(filled) == len(fields)))
        ):
            raise ValueError(
                f"Line {title.line} is neither a row of numbers nor a header that names x and y: "
                f"{quoted(table.delimiter.join(title.fields))}. {mend}"
            )
        # Any sentence splits at spaces, so its width suggests a header only with other delimiters.
        if len(known) > 1 or (table.delimiter != " " and len(filled) == len(fields)):
            notes.append(
                f"Line {title.line} does not fit as a header, so the columns are taken in the "
                f"order x, y, value, sigma. {mend}"
            )
    columns = list(zip(*(row.fields for row in table.rows), strict=True))
    numeric = [i for i, c in enumerate(columns) if 2 * sum(map(is_number, c)) >= len(c)]
    others = [i for i, c in enumerate(columns) if i not in numeric and any(c)]
    # A mostly empty or spoilt column after x and y must not pass for names and shift the rest.
    for i in others[:]:
        if any(map(is_number, columns[i])) or all(map(is_missing, columns[i])):
            others.remove(i)
            numeric = sorted([*numeric, i])
    if len(numeric) not in (3, 4) or len(others) > 1 or numeric[-1] - numeric[0] >= len(numeric):
        raise ValueError(
            f"Line {line}: Without a header, the columns must be x, y, value and optionally "
            f"sigma, with any names first or last, but {len(numeric)} of {len(fields)} hold "
            f"numbers. {mend}"
        )
    for i in (numeric[0], numeric[-1]) if len(numeric) == 4 else ():
        if all(map(str.isdecimal, columns[i])) and len(set(columns[i])) == len(columns[i]) > 1:
            raise ValueError(
                f"Line {line}: Column {i + 1} holds distinct whole numbers, which may number the "
                f"sensors. {mend}"
            )
    roles = dict(zip(("x", "y", "value", "sigma"), numeric, strict=False))
    return roles | ({"name": others[0]} if others else {})


def _check_units(used: dict[str, _Heading], line: int, notes: list[str]) -> None:
    """Refuse units that disagree. None is converted, as the mesh's unit is not known."""
    x, y, value = used["x"], used["y"], used["value"]
    pairs = [(x, y)]
    if sigma := used.get("sigma"):
        pairs.append((value, sigma))
        if value.unit != sigma.unit and ("%" in sigma.unit or "rel" in sigma.unit.lower()):
            raise ValueError(
                f"Line {line}: {quoted(sigma.text)} may be relative to the readings. Give sigma "
                "in the readings' unit, and that unit in both headings."
            )
    for one, other in pairs:
        both = f"{quoted(one.text)} and {quoted(other.text)}"
        if one.unit and other.unit and one.unit != other.unit:
            raise ValueError(
                f"Line {line}: {both} have different units. Convert one column, and write the "
                "same unit in both headings."
            )
        if other.unit != one.unit and (one is x or other.unit):
            notes.append(f"Only one of {both} has a unit. They are taken to have the same.")
    if x.role == "longitude" or x.unit == "\u00b0":
        notes.append(
            "Longitude and latitude are taken as plane x and y, which distorts distances. "
            "Project the sensors and the mesh to a plane system such as UTM."
        )


def find_roles(
    table: Table, value: str | None, columns: Sequence[str | None] | None, notes: list[str]
) -> dict[str, int]:
    """The column of each role that the table has."""
    line, fields, _ = table.rows[0]
    if columns is not None:
        if len(columns) != len(fields):
            raise ValueError(
                f"Line {line} has {len(fields)} fields, but {option('columns')} has "
                f"{len(columns)} entries. Complete or shorten it: {_columns_advice()}."
            )
        return {role: i for i, role in enumerate(columns) if role}
    if table.header:
        headings = [_parse_heading(text) for text in table.header.fields]
        roles = _roles_by_heading(table, headings, table.header.line, value, notes)
        _check_units({role: headings[i] for role, i in roles.items()}, table.header.line, notes)
        return roles
    if value is not None:
        raise ValueError(
            f"{option('value', value)} needs a header that names x and y. Add one, or "
            f"{_columns_advice()}."
        )
    return _roles_by_position(table, notes)
