"""Choosing which of a file's cell arrays hold the tags of the cells and of the facets."""

import re
from contextlib import suppress

import numpy as np

from vemx.arrays import Array, Bools, Ints
from vemx.errors import option
from vemx.io.formats.isolation import Arrays
from vemx.io.formats.labels import Names
from vemx.mesh.data import UNTAGGED, MeshError, as_tags

#: What other codes write for a cell without a tag.
_NO_TAG = {"gmsh:physical": 0, "cellentityids": -1}
#: The arrays that vemx writes, and by how much their elements' dimension is below the cells'.
_OWN_TAGS = {"cell_tags": 0, "facet_tags": 1}
#: Cell arrays that other codes use for tags.
_TAG_ARRAYS = re.compile(
    r"gmsh:physical|cellentityids|material|mat(erial)?[_ ]?ids?|(cell_)?markers?|marker_cell_2d"
    r"|medit:ref|attribute|subdomains|region",
    re.IGNORECASE,
)
#: Cell arrays that vemx and VTK's filters add for their own use.
_BOOKKEEPING = re.compile(r"polygon|polyhedron|vemx:.*|vtk[A-Z].*")
_NUMBERING = re.compile(r"id_?cell|cell_?id|(node|f?id|objectid)$", re.IGNORECASE)


def _is_bookkeeping(name: str, values: Ints) -> bool:
    """Whether an array serves a program's own ends, or only numbers the cells."""
    if _NUMBERING.match(name) and (np.diff(values) == 1).all():
        return True
    return bool(_BOOKKEEPING.fullmatch(name))


def _as_tags(name: str, values: Array, count: int) -> Ints:
    """The tags in an array. Texts are numbered from 1 in alphabetical order."""
    if values.dtype.kind == "U":
        numbers = np.unique(np.append("", values), return_inverse=True)[1][1:]
        values = np.where(numbers == 0, UNTAGGED, numbers)
    elif values.dtype.kind == "f":
        values = np.where(np.isnan(values), UNTAGGED, values)
    tags = as_tags(values, count, f"The array '{name}'")
    return np.where(tags == _NO_TAG.get(name.lower(), UNTAGGED), UNTAGGED, tags)


def _candidates(given: Arrays, declared: list[str], count: int) -> dict[str, Ints]:
    """The arrays that the format declares, or vemx's own, or those with a well-known name."""
    if sure := [n for n in declared if n in given] or [n for n in _OWN_TAGS if n in given]:
        return {name: _as_tags(name, given[name], count) for name in sure}
    found = {}
    for name in filter(_TAG_ARRAYS.fullmatch, given):
        with suppress(MeshError):
            found[name] = _as_tags(name, given[name], count)
    return found


def _covers(name: str, tags: Ints, dims: Ints, dim: int) -> bool:
    """Whether an array has tags for the elements of one dimension."""
    if name in _OWN_TAGS:
        return dims.max(initial=2) - _OWN_TAGS[name] == dim
    return bool((tags[dims == dim] != UNTAGGED).any())


def _names_of_values(arrays: Arrays, name: str, tags: Ints, among: Bools, dim: int) -> Names:
    """The names that an array gives to its tags, by holding text or by listing their meanings."""
    values, prefix = arrays[f"cell/{name}"], f"meaning/{name}/"
    if values.dtype.kind != "U":
        keys = [key for key in arrays if key.startswith(prefix)]
        return [(key.removeprefix(prefix), dim, int(arrays[key])) for key in keys]
    texts, first = np.unique(values[among], return_index=True)
    pairs = zip(texts.tolist(), tags[among][first].tolist(), strict=True)
    return [(text, dim, tag) for text, tag in pairs]


def chosen_tags(
    arrays: Arrays, dims: Ints, chosen: str | None, names: Names, notes: list[str]
) -> tuple[dict[int, Ints], Names]:
    """The tags of all elements for each dimension that has some, and the names of those tags.

    Args:
        arrays: As `blocks` describes them.
        dims: The dimension of each element.
        chosen: The array that the user has named, if any.
        names: The file's triples of a name, a dimension and a tag, for its default arrays.
        notes: Warnings are added to this.
    """
    given = {key[5:]: values for key, values in arrays.items() if key.startswith("cell/")}
    if chosen is not None and chosen not in given:
        raise MeshError(
            f"There is no cell array '{chosen}' of one component. Leave out {option('tags')}"
            + (f", or choose from {', '.join(given)}." if given else ".")
        )
    candidates = _candidates(given, list(map(str, arrays.get("tags", ()))), len(dims))
    wanted = {} if chosen is None else {chosen: _as_tags(chosen, given[chosen], len(dims))}
    result, rivals = {}, dict[str, Ints]()
    top = int(dims.max(initial=2))
    for dim in (top, top - 1):
        found = {n: tags for n, tags in candidates.items() if _covers(n, tags, dims, dim)}
        keeps_own = dim < top and "facet_tags" in found
        if chosen is not None and _covers(chosen, wanted[chosen], dims, dim) and not keeps_own:
            if found and chosen not in found:
                names = [group for group in names if group[1] != dim]
            found = wanted
        for name, tags in list(found.items())[:1]:
            if any((other != tags)[dims == dim].any() for other in found.values()):
                rivals |= found
                continue
            result[dim] = tags
            names = names + _names_of_values(arrays, name, tags, dims == dim, dim)
    if rivals:
        notes.append(
            f"No tags were read, since each of the arrays {', '.join(rivals)} could hold them. "
            f"Name the right one, as in {option('tags', next(iter(rivals)))}."
        )
    elif chosen is None:
        _note_unread(given, set(candidates), notes)
    return result, names


def _note_unread(given: Arrays, used: set[str], notes: list[str]) -> None:
    if "gmsh:physical" in used:  # meshio writes Gmsh's entity numbers beside the groups.
        used.add("gmsh:geometrical")
    if unread := [
        name
        for name, values in given.items()
        if values.dtype.kind in "iu" and name not in used and not _is_bookkeeping(name, values)
    ]:
        notes.append(
            f"Integer cell arrays are not read: {', '.join(unread)}. Name the array that holds "
            f"the tags, as in {option('tags', unread[0])}."
        )
