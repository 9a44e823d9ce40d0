"""Which columns of a table hold the positions of the sensors."""

import re
from collections.abc import Mapping

from vemx.errors import option
from vemx.io.headings import BARE_LETTERS, Heading, columns_named, parse_heading
from vemx.io.numerals import quoted
from vemx.io.tables import Table, is_counter, listed

#: These headings come before any other, such as x_local.
_PLAIN = re.compile(
    r"[xy](coord(inate)?|pos(ition)?)?|(coord|pos(ition)?|utm)[xy]|(east|north)(ing)?"
    r"|long?|lng|longitude|lat|latitude"
)
_PLANE, _SPHERE = ("x", "y"), ("longitude", "latitude")

Pair = tuple[int, int]


def _pairs(headings: list[Heading], axes: tuple[str, str], given: Mapping[str, int]) -> list[Pair]:
    """The pairs of columns that may be x and y, and agree with the columns of the given roles.

    Pairs of one frame hide the others, so that yttrium's Y does not go with X_UTM.
    """
    xs, ys = (
        [given[axis]]
        if axis in given
        else [i for i, h in enumerate(headings) if h.role == role and i not in given.values()]
        for axis, role in zip("xy", axes, strict=True)
    )
    # Two of a kind already make the choice ambiguous, so a few more are enough.
    pairs = [(i, j) for i in xs[:20] for j in ys[:20]]
    return [(i, j) for i, j in pairs if headings[i].frame == headings[j].frame] or [
        (i, j) for i, j in pairs if BARE_LETTERS not in (headings[i].frame, headings[j].frame)
    ]


def is_header(fields: list[str], named: Mapping[str, str]) -> bool:
    """Whether some fields name x and y. ``named`` has the headings that the user gave."""
    headings = [parse_heading(field) for field in fields]
    found = {axis: columns_named(named[axis], headings) for axis in "xy" if axis in named}
    given = {axis: columns[0] for axis, columns in found.items() if columns}
    # With only one of the user's headings, or none, this is still the header to choose from.
    return bool(given or _pairs(headings, _PLANE, {}) or _pairs(headings, _SPHERE, {}))


def _candidates(table: Table, headings: list[Heading], given: Mapping[str, int]) -> list[Pair]:
    """The best pairs: plane coordinates, else degrees, else doubtful ones such as E and N."""
    plane, sphere = (_pairs(headings, axes, given) for axes in (_PLANE, _SPHERE))
    if any(headings[given[axis]].role in _SPHERE for axis in "xy" if axis in given):
        return sphere or plane

    def is_plain(pair: Pair) -> bool:
        return all(_PLAIN.fullmatch(headings[i].key) for i in pair)

    clear = [
        (i, j)
        for i, j in plane
        if is_plain((i, j)) or headings[i].frame == headings[j].frame != BARE_LETTERS
    ]
    # A GIS writes degrees as POINT_X and POINT_Y too, and then they need the same warning.
    if sphere and all(
        any(
            all((r.fields[i], r.fields[j]) == (r.fields[k], r.fields[m]) for r in table.rows)
            for k, m in sphere
        )
        for i, j in clear
    ):
        clear = []
    best = clear or sphere or plane
    return list(filter(is_plain, best)) or best


def find_plane(
    table: Table, headings: list[Heading], given: Mapping[str, int], notes: list[str]
) -> Pair:
    """The columns of x and y. ``given`` has the columns of the roles that the user named."""
    if "x" in given and "y" in given:
        return given["x"], given["y"]
    pairs = _candidates(table, headings, given)
    keywords = f"{option('x', 'HEADING')} and {option('y', 'HEADING')}"
    texts = [f"{quoted(headings[i].text)} and {quoted(headings[j].text)}" for i, j in pairs]
    if not pairs:
        raise ValueError(
            f"No two of {listed([quoted(h.text) for h in headings])} are known as x and y. "
            f"Pass {keywords}."
        )
    if len(pairs) > 1:
        raise ValueError(f"x and y could be {' or '.join(texts[:5])}. Pass {keywords}.")
    x, y = (headings[i] for i in pairs[0])
    # R names the column that numbers the rows X, and a response is often named Y.
    numbers_rows = len(table.rows) > 2 and is_counter([r.fields[pairs[0][0]] for r in table.rows])
    rivals = sum(h.role in ("x", "longitude") for h in headings) > 1
    doubtful = x.frame != y.frame or x.frame == BARE_LETTERS or (numbers_rows and rivals)
    if doubtful and x.role == "x" and not given.keys() & {"x", "y"}:
        notes.append(f"{texts[0]} are taken as x and y. Pass {keywords} to be sure.")
    return pairs[0]


def find_height(headings: list[Heading], given: Mapping[str, int]) -> int:
    """The column of z, which points upwards. ``given`` has the columns of x and y."""
    free = [i for i in range(len(headings)) if i not in given.values()]
    depths = [i for i in free if headings[i].is_depth]
    heights = [i for i in free if headings[i].role == "z" and i not in depths]
    matching = [i for i in heights if headings[i].frame == headings[given["x"]].frame]
    # Beside a depth, an elevation is usually that of the ground and not of the sensor.
    found = matching or [i for i in heights if headings[i].key == "z"] or heights + depths
    if len(found) == 1 and not headings[found[0]].is_depth:
        return found[0]
    texts = listed([quoted(headings[i].text) for i in found])
    if not found:
        texts = listed([quoted(h.text) for h in headings])
        raise ValueError(f"None of {texts} is left for z. Pass {option('z', 'HEADING')}.")
    cause = f"Each of {texts} could be z" if found[1:] else f"{texts} may be z or its negative"
    mend = f"Pass {option('z', 'HEADING')}."
    if depths:
        depth = headings[depths[0]].text
        mend = (
            f"Pass {option('z', depth)} to take a column as it is, or {option('z', '-' + depth)} "
            "to change its sign. If the depth is below an uneven ground, add a column of z."
        )
    raise ValueError(f"{cause}. {mend}")


def unpaired(headings: list[Heading]) -> list[int]:
    """The columns named like coordinates that may hold readings, as z, RDX or yttrium's Y do.

    A lone X is not among them, since R gives that heading to the numbers of the rows.
    """
    axes = {(h.role, h.frame) for h in headings if h.frame != BARE_LETTERS}
    partner = {"x": "y", "y": "x"}
    return [
        i
        for i, h in enumerate(headings)
        if h.role == "z"
        or (h.role in partner and h.key != "x" and (partner[h.role], h.frame) not in axes)
    ]
