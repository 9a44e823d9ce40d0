"""A laboratory's marks: readings below a detection limit, and the qualifiers beside them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from vemx.arrays import Array
from vemx.errors import option
from vemx.io.headings import Heading, words_of
from vemx.io.numerals import Cell, is_missing, is_number, quoted
from vemx.io.records import Row
from vemx.io.tables import listed

_LESS = r"(?:[<\u2264\uff1c]=?)"
_LIMIT_NAME = r"(?:m?dl|lo[dqr]|[mp]ql|m?rl|lld|mda)"
_NOT_FOUND = (
    rf"(?:n\.?\s?d\.?|n\.n\.|b\.?d\.?l\.?|bql|blq|blo[dq]|no[nt][- ]?detect(?:ed)?"
    rf"|below detection(?: limit)?|{_LESS}\s?(?:{_LIMIT_NAME}|bg|nwg|ld|lq))"
)
#: A reading with its marks, such as <0.5, ND, ND (0.5) or 0.5 U.
_MARKED = re.compile(
    rf"(?P<before>{_NOT_FOUND}?\s?\(?{_LESS}?)\s*(?P<number>[-+.,]?\d.*?)??\)?"
    r"\s?(?P<after>uj?|j|r)?",
    re.IGNORECASE,
)
_BELOW = re.compile(rf"{_NOT_FOUND}|{_LESS}\s*[a-z]*|u[j*]?|ju|u[ ,/]+j|lt", re.IGNORECASE)
_SIGN = re.compile(r"[<>\u2264\u2265]=?|GT")
_REJECTED = re.compile(r"u?r|rej(ect(ed)?)?|invalid|unusable", re.IGNORECASE)
#: Estimated, diluted, detected and accepted results are measurements.
_MEASURED = re.compile(r"j[+-]?|d|dj|jd|=|ok|good|valid|accepted|detect(ed)?|0", re.IGNORECASE)
_YES, _NO = "y|yes|t|true|1", "n|no|f|false|0"
#: Words in the heading of a column of yes and no, and its fields for a limit and for a measurement.
_SWITCHES = (
    (rf"\bcensor|non ?detect|\bnd\b|below($| {_LIMIT_NAME}| det| lim)", f"{_YES}|left", _NO),
    (r"detect(ed)?(\b|flag)", _NO, _YES),
)
_QUALIFIERS = re.compile(r"qualif|\bquals?\b|flag|\brmk|remark c|detection ?condition")
#: Such a column holds any text, so only the known qualifiers count in it.
_REMARKS = re.compile(r"qual|remark|note|comment|status|^code$|^$")
_LIMITS = re.compile(
    rf"\b{_LIMIT_NAME}\b|(detect(ion)?|report(ing)?|quanti\w+) ?limit|limit of (det|quant|rep)"
    r"|^limit$|nachweisgrenze|bestimmungsgrenze"
)
_ABOUT_LIMITS = re.compile(r"unit|type|flag|below")


class Marks(NamedTuple):
    """What a laboratory says of a row: its number as text, which may be empty, and its state."""

    number: str
    below: bool = False
    rejected: bool = False


def split_marks(text: str) -> Marks:
    """A field of the readings' column. Text that has no known marks is left as it is."""
    if (
        is_number(text)
        or len(text) > 60
        or not (match := _MARKED.fullmatch(" ".join(text.split())))
    ):
        return Marks(text)
    before, number, after = match.groups("")
    if before.strip() == "(" or (number and not is_number(number)):
        return Marks(text)
    below = bool(before) or after[:1].lower() == "u"
    rejected = after.lower() == "r"
    return Marks(number if number or below or rejected else text, below, rejected)


def _words(heading: Heading) -> str:
    return " ".join(words_of(re.split(r"[(\[]", heading.text)[0]))


def names_limit(heading: Heading) -> bool:
    """Whether a heading is that of detection limits."""
    return bool(_LIMITS.search(_words(heading)) and not _ABOUT_LIMITS.search(_words(heading)))


def names_qualifier(heading: Heading, fields: Iterable[str]) -> bool:
    """Whether a column is headed as one of qualifiers, or of yes and no for a detection."""
    words = _words(heading)
    if names_limit(heading):
        return False
    if _QUALIFIERS.search(words):
        return True
    # Q may be a discharge and Nd neodymium, and then the column holds other numbers than 0 and 1.
    patterns = (r"\bq\d*\b", *(switch[0] for switch in _SWITCHES))
    return any(re.search(pattern, words) for pattern in patterns) and not any(
        is_number(field) and field not in ("0", "1") for field in fields
    )


def _of_the_readings(
    found: list[int], headings: list[Heading], value: int, role: str, notes: list[str]
) -> list[int]:
    """Those of some columns that belong to the readings, in a table of several substances."""
    names = [f" {_words(heading)} " for heading in headings]

    def is_about(i: int, other: int) -> bool:
        return not names[other].isspace() and names[other] in names[i]

    if own := [i for i in found if is_about(i, value)]:
        return own
    others = [j for j, h in enumerate(headings) if j not in found and h.role is None]
    found = [i for i in found if not any(is_about(i, j) for j in others)]
    kinds = [headings[i].key.rstrip("0123456789") for i in found]
    if len(set(kinds)) == len(kinds):
        return found
    # Each substance has such a column. A sign stands before its number, and all else after it.
    first = min(found)
    leads = first < value and (first == 0 or headings[first - 1].role is not None)
    nearest = min(found, key=lambda i: ((i < value) != leads, abs(i - value)))
    notes.append(
        f"Several columns could hold the readings' {role}s, and column {nearest + 1} is taken. "
        f"Pass {option(role, nearest + 1)} if that is right, or else another."
    )
    return [nearest]


def _meaning(heading: Heading, field: str) -> str:
    """One of "below", "rejected", "measured" and "unknown"."""
    for words, limit, measurement in _SWITCHES:
        if re.search(words, _words(heading)):
            if re.fullmatch(f"{limit}|{measurement}", field, re.IGNORECASE):
                return "below" if re.fullmatch(limit, field, re.IGNORECASE) else "measured"
            break
    if is_missing(field) or _MEASURED.fullmatch(field):
        return "measured"
    if _BELOW.fullmatch(field):
        return "below"
    return "rejected" if _REJECTED.fullmatch(field) else "unknown"


def read_marks(
    headings: list[Heading], rows: list[Row], roles: dict[str, int], notes: list[str]
) -> tuple[list[Marks], list[int]]:
    """The marks of each row, from its reading and its qualifiers, and the qualifiers' columns."""
    value = roles["value"]
    marks = [split_marks(row.fields[value]) for row in rows]
    distinct = {
        i: {row.fields[i] for row in rows}
        for i in range(len(headings))
        if i not in roles.values() or i in (roles.get("name"), roles.get("qualifier"))
    }
    # A lone GT may be a country, so only true signs count under any heading.
    signs = [i for i, fields in distinct.items() if any(map(_SIGN.fullmatch, fields - {"GT"}))]
    strict = [
        i
        for i, fields in distinct.items()
        if names_qualifier(headings[i], fields) or i == roles.get("qualifier")
    ]
    remarks = [
        i
        for i, fields in distinct.items()
        if _REMARKS.search(_words(headings[i]))
        and i != roles.get("name")
        and any(_meaning(headings[i], f) in ("below", "rejected") or f == "GT" for f in fields)
    ]
    columns = sorted({*signs, *strict, *remarks})
    if "qualifier" in roles:
        columns = [roles["qualifier"]]
    else:
        columns = _of_the_readings(columns, headings, value, "qualifier", notes)
    for i in columns:
        meanings = {field: _meaning(headings[i], field) for field in distinct[i]}
        for k, row in enumerate(rows):
            if (meaning := meanings[row.fields[i]]) in ("below", "rejected"):
                number, below, rejected = marks[k]
                marks[k] = Marks(
                    number, below or meaning == "below", rejected or meaning != "below"
                )
        unknown = {
            field
            for field, meaning in meanings.items()
            if meaning == "unknown" and (i in strict or _SIGN.fullmatch(field))
        }
        if unknown:
            notes.append(
                f"Column {quoted(headings[i].text) if headings[i].text else i + 1} has the "
                f"qualifiers {listed(sorted(map(quoted, unknown)))}, which are not understood, so "
                "those readings are taken as measured: line "
                f"{listed([row.line for row in rows if row.fields[i] in unknown])}. Clear the "
                "qualifier of a good reading, write U for a detection limit, or R to reject it."
            )
    return marks, columns


def limit_columns(headings: list[Heading], roles: dict[str, int], notes: list[str]) -> list[int]:
    """The columns that hold the readings' detection limits."""
    if "limit" in roles:
        found = [roles["limit"]]
    else:
        found = [i for i, h in enumerate(headings) if names_limit(h) and i not in roles.values()]
        found = _of_the_readings(found, headings, roles["value"], "limit", notes)
    value = headings[roles["value"]]
    for heading in (headings[i] for i in found):
        if heading.unit and value.unit and heading.unit != value.unit:
            notes.append(
                f"Column {quoted(heading.text)} is not used, as its unit is not that of "
                f"{quoted(value.text)}. Convert it, and write the same unit in both headings."
            )
    return [i for i in found if not value.unit or headings[i].unit in ("", value.unit)]


def with_limits(
    values: Array,
    below: Array,
    stated: Array,
    default: float | None,
    cells: list[Cell],
    notes: list[str],
) -> Array:
    """The readings, with a detection limit in each row that is below one.

    Args:
        values: The numbers in the readings' column, with NaN where there is none.
        below: Which rows are below a limit.
        stated: The least limit that other columns give for each row, or NaN.
        default: The limit that the caller gave for rows that have none.
        cells: The readings' fields, for messages.
        notes: Warnings are added to this.
    """
    # Beside a qualifier, some laboratories write zero or half the limit in place of the limit.
    is_bound = np.array([not is_number(cell.text) for cell in cells]) & ~np.isnan(values)
    own = np.where(is_bound | (values > 0), values, np.nan)
    limits = np.where(is_bound, own, np.fmax(own, np.where(stated > 0, stated, np.nan)))
    values = np.where(below, limits, values)
    lacking = np.flatnonzero(np.isnan(values))
    if len(lacking) and default is None:
        mend = (
            "Write it as in <0.5, add a column 'detection limit', or pass "
            f"{option('detection_limit', 0.5)}"
        )
        known, detected = values[below & ~np.isnan(values)], values[~below & (values > 0)]
        if not len(known) and not len(detected):
            raise ValueError(f"{cells[lacking[0]]} is below a limit that is not given. {mend}.")
        default = known.max() if len(known) else detected.min()
        origin = "largest limit" if len(known) else "least positive reading"
        notes.append(
            f"No detection limit is given on line {listed([cells[i].line for i in lacking])}, so "
            f"the table's {origin}, {default:g}, is taken. {mend}. If nothing was measured, empty "
            "the field."
        )
    values[lacking] = default
    return values
