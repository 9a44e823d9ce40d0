"""Which column of a table of sensors is which, and in what units."""

from collections.abc import Mapping, Sequence

from vemx.errors import about, option
from vemx.io.coordinates import find_height, find_plane, unpaired
from vemx.io.headings import ROLES, Heading, columns_named, parse_heading, words_of
from vemx.io.numerals import is_missing, is_number, quoted
from vemx.io.tables import Table, is_counter, listed, quoted_row, split_at_spaces
from vemx.io.value_column import check_unit_column, value_columns, without_annotations

#: The heading or the number, from 1, of the column that the user gave for each role.
Named = Mapping[str, str | int]


def _columns_advice() -> str:
    example = option("columns", ["name", "x", "y", None, "value", "sigma"])
    return f"give the role of every column, used or not, as in {example}"


def _likely_roles(table: Table, dim: int) -> list[str | None]:
    """The role of each column of a table without a header, as an example for a message."""
    first, width = [row.fields[0] for row in table.rows], len(table.rows[0].fields)
    has_names = width > dim + 1 and (is_counter(first) or not is_number(first[0]))
    return [*["name"] * has_names, *"xyz"[:dim], "value", *[None] * width][: max(width, dim + 1)]


def _position_advice(table: Table, dim: int) -> str:
    roles = _likely_roles(table, dim)
    numbers = [option(r, i) for i, r in enumerate(roles, 1) if r and r != "name"]
    return (
        f"give the role of every column, as in {option('columns', roles)}, or the numbers of "
        f"those to read, as in {', '.join(numbers)}"
    )


def with_spaces_settled(table: Table, columns: Sequence[str | None] | None, dim: int) -> Table:
    """The table, with ``100 200`` between tabs as one number or two, whichever alone fits."""
    wide = split_at_spaces(table)
    if wide is None:
        return table
    line, fields, _ = table.rows[0]
    if columns is not None:
        return table if len(columns) == len(fields) else wide
    if len(fields) <= dim:
        return wide
    doubt = next(field for field in fields if " " in field and is_number(field))
    apart, grouped = (option("columns", _likely_roles(t, dim)) for t in (wide, table))
    raise ValueError(
        f"Line {line}: The space in {quoted(doubt)} may separate columns or group thousands. Give "
        f"the role of every column, as in {apart} if it separates, or {grouped} if it groups."
    )


def _numbered_column(role: str, number: int, width: int) -> int:
    if not 1 <= number <= width:
        raise ValueError(f"{option(role, number)} is no column. They count from 1 to {width}.")
    return number - 1


def _single_column(role: str, found: list[int], headings: list[Heading], line: int) -> int:
    """The one column that can have a role."""
    if len(found) == 1:
        return found[0]
    mend = "Rename the columns" if role == "sigma" else f"Pass {option(role, 'HEADING')}"
    texts = listed([quoted(headings[i].text) for i in found or range(len(headings))])
    cause = f"Each of {texts} could be" if found else f"None of {texts} is known as"
    raise ValueError(f"Line {line}: {cause} the {role} column. {mend}, or {_columns_advice()}.")


def _named_roles(headings: list[Heading], line: int, named: Named) -> dict[str, int]:
    """The columns whose headings or numbers the user gave."""
    roles: dict[str, int] = {}
    for role, name in named.items():
        if not isinstance(name, str):
            found = [_numbered_column(role, name, len(headings))]
        elif not (found := columns_named(name, headings)):
            texts = listed([quoted(h.text) for h in headings])
            raise ValueError(f"Line {line}: There is no column {name!r}. Choose from {texts}.")
        column = _single_column(role, found, headings, line)
        # The readings may be the heights themselves, but x and y must be columns of their own.
        for other in (r for r, i in roles.items() if i == column and {r, role} != {"z", "value"}):
            raise ValueError(
                f"{option(other)} and {option(role)} both name the column "
                f"{quoted(headings[column].text)}. Give each its own."
            )
        roles[role] = column
    return roles


def _labels_places(table: Table, column: int, coordinates: list[int]) -> bool:
    """Whether a column gives each place one word or code of its own, as sensors' names do."""
    labels = [row.fields[column] for row in table.rows]
    places = [tuple(row.fields[i] for i in coordinates) for row in table.rows]
    if any(is_missing(label) or is_number(label) for label in labels):
        return False
    return len(set(labels)) == len(set(places)) == len(set(zip(labels, places, strict=True)))


def _roles_by_heading(
    table: Table,
    headings: list[Heading],
    line: int,
    named: Named,
    dim: int,
    notes: list[str],
) -> dict[str, int]:
    """The column of each role in a table with a header."""
    roles = _named_roles(headings, line, named)

    def having(role: str | None) -> list[int]:
        return [i for i, h in enumerate(headings) if h.role == role and i not in roles.values()]

    with about(f"Line {line}"):
        roles["x"], roles["y"] = find_plane(table, headings, roles, notes)
        if dim == 3 and "z" not in roles:
            roles["z"] = find_height(headings, roles)
    if having("sigma"):
        roles["sigma"] = _single_column("sigma", having("sigma"), headings, line)
    if "value" not in roles:
        unknown = sorted({*having(None), *unpaired(headings)} - set(roles.values()))
        candidates = value_columns(table, headings, having("value"), unknown, having("name"))
        roles["value"] = _single_column("value", candidates, headings, line)
    if having("name"):
        roles["name"] = min(having("name"), key=lambda i: list(ROLES).index(headings[i].key))
    else:
        axes = [roles[axis] for axis in "xyz" if axis in roles]
        unused = without_annotations(table, headings, [i for i in having(None) if headings[i].key])
        if labels := [i for i in unused if _labels_places(table, i, axes)]:
            roles["name"] = labels[0]
    for i in (i for i in having("other") if headings[i].key in ("unit", "units")):
        check_unit_column(table, i, roles["value"])
    for i, heading in enumerate(headings):
        if "sigma" not in roles and i not in roles.values() and heading.may_be_noise:
            notes.append(
                f"Column {quoted(heading.text)} is not used. If it holds standard deviations in "
                "the readings' unit, name it sigma."
            )
    return roles


def _roles_by_position(table: Table, dim: int, notes: list[str]) -> dict[str, int]:
    """The column of each role in a table without a header that is known."""
    line, fields, _ = table.rows[0]
    order = [*"xyz"[:dim], "value"]
    mend = (
        f"Give the table a header such as '{','.join(order)}', name the columns of its own header "
        f"by {option('x', 'HEADING')} and {option('y', 'HEADING')}, or "
        f"{_position_advice(table, dim)}."
    )
    for title in table.titles:
        filled = [field for field in title.fields if field]
        words = (word for word in words_of(" ".join(filled)) if word not in ("e", "n", "est"))
        known = {parse_heading(word).role for word in words} - {None, "other", "name"}
        shaped = len(filled) >= max(2, len(fields) - (table.delimiter != " "))
        if not title.comment and (
            any(map(is_number, filled[:1]))
            or (shaped and (table.delimiter != " " or len(filled) == len(fields)))
        ):
            raise ValueError(
                f"Line {title.line} is neither a row of numbers nor a header that names x and y: "
                f"{quoted_row(title, table.delimiter)}. {mend}"
            )
        # Any sentence splits at spaces, so there its width suggests a header only in capitals.
        sentence = table.delimiter == " " and not "".join(filled).isupper()
        if len(known) > 1 or (not sentence and len(filled) == len(fields)):
            notes.append(
                f"Line {title.line} does not fit as a header, so the columns are taken in the "
                f"order {', '.join(order)}, sigma. {mend}"
            )
    columns = list(zip(*(row.fields for row in table.rows), strict=True))
    numeric = [i for i, c in enumerate(columns) if 2 * sum(map(is_number, c)) >= len(c)]
    others = [i for i, c in enumerate(columns) if i not in numeric and any(c)]
    # A mostly empty or spoilt column after x and y must not pass for names and shift the rest.
    for i in others[:]:
        if any(map(is_number, columns[i])) or all(map(is_missing, columns[i])):
            others.remove(i)
            numeric = sorted([*numeric, i])
    extra = len(numeric) - len(order)
    if extra not in (0, 1) or len(others) > 1 or numeric[-1] - numeric[0] >= len(numeric):
        raise ValueError(
            f"Line {line}: Without a header, the columns must be {', '.join(order)} and "
            f"optionally sigma, with any names first or last, but {len(numeric)} of {len(fields)} "
            f"hold numbers. {mend}"
        )
    for i in (numeric[0], numeric[-1]) if extra else ():
        if all(map(str.isdecimal, columns[i])) and len(set(columns[i])) == len(columns[i]) > 1:
            raise ValueError(
                f"Line {line}: Column {i + 1} holds distinct whole numbers, which may number the "
                f"sensors. {mend}"
            )
    roles = dict(zip((*order, "sigma"), numeric, strict=False))
    return roles | ({"name": others[0]} if others else {})


def _check_units(used: dict[str, Heading], line: int, notes: list[str]) -> None:
    """Refuse units that disagree. None is converted, as the mesh's unit is not known."""
    x, y, value = used["x"], used["y"], used["value"]
    degrees = x.role in ("longitude", "latitude") or x.unit == "\u00b0"
    pairs = [(x, y), (x, used["z"])] if "z" in used and not degrees else [(x, y)]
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
    if degrees:
        notes.append(
            "Longitude and latitude are taken as plane x and y, which distorts distances. "
            "Project the sensors and the mesh to a plane system such as UTM."
        )


def find_roles(
    table: Table,
    named: Named,
    columns: Sequence[str | None] | None,
    dim: int,
    notes: list[str],
) -> dict[str, int]:
    """The column of each role that the table has.

    Args:
        table: The table.
        named: The headings or numbers that the user gave, by role.
        columns: The role of each column, if the user gave them.
        dim: The number of coordinates.
        notes: Warnings are added to this.
    """
    line, fields, _ = table.rows[0]
    if columns is not None:
        if len(columns) != len(fields):
            raise ValueError(
                f"Line {line} has {len(fields)} fields, but {option('columns')} has "
                f"{len(columns)} entries. Complete or shorten it: {_columns_advice()}."
            )
        return {role: i for i, role in enumerate(columns) if role}
    if table.header:
        headings = [parse_heading(text) for text in table.header.fields]
        roles = _roles_by_heading(table, headings, table.header.line, named, dim, notes)
        _check_units({role: headings[i] for role, i in roles.items()}, table.header.line, notes)
        return roles
    if named.keys() >= {*"xyz"[:dim], "value"} and all(str(n).isdecimal() for n in named.values()):
        first_row = [parse_heading(field) for field in fields]
        return _named_roles(first_row, line, {role: int(n) for role, n in named.items()})
    if named:
        given = " and ".join(option(role, name) for role, name in named.items())
        raise ValueError(
            f"{given} needs a header that names x and y, but none is found above line {line}. Add "
            f"one, give its headings by {option('x')} and {option('y')}, or "
            f"{_position_advice(table, dim)}."
        )
    return _roles_by_position(table, dim, notes)
