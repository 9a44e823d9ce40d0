"""The XML meshes of legacy DOLFIN, with their markers. This runs in a child process.

meshio's reader drops the markers in the file, and fails if a file of edge markers lies beside it.
"""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from vemx.arrays import Array, Ints
from vemx.io.formats.blocks import LINE, NO_TAG, TRIANGLE, Blocks, dimension, type_named
from vemx.io.formats.isolation import Arrays, RefusalError, companion
from vemx.io.formats.solids import CUBE_FROM_ROWS
from vemx.io.formats.xml_files import root_of

#: The files that dolfin-convert writes beside a mesh.
_REGIONS = ("physical_region", "facet_region")


def _table(parent: Element, keys: list[str]) -> Array:
    """Some attributes of all children, as numbers."""
    try:
        rows = [[child.attrib[key] for key in keys] for child in parent]
    except KeyError as error:
        raise RefusalError(f"An entry of <{parent.tag}> lacks the attribute {error}.") from None
    if len(rows) != int(parent.get("size", len(rows))):
        raise RefusalError(
            f"<{parent.tag}> claims {parent.get('size')} entries, but has {len(rows)}. Correct it."
        )
    return np.array(rows, dtype=float).reshape(-1, len(keys))


def _by_index(parent: Element, keys: list[str]) -> Array:
    table = _table(parent, ["index", *keys])
    order = np.argsort(table[:, 0])
    if (table[order, 0] != np.arange(len(table))).any():
        raise RefusalError(f"The indices in <{parent.tag}> must count from 0, without gaps.")
    return table[order, 1:]


def _tags(values: Array) -> Array:
    """DOLFIN writes the largest unsigned number for an entity without a marker."""
    values = np.where(np.isin(values, (2.0**32 - 1, 2.0**64)), NO_TAG, values)
    return values.astype(np.int64) if (values == np.round(values)).all() else values


def _sides(cells: Ints) -> Ints:
    """The corners of each simplex's facets. Facet i is opposite the i-th lowest vertex."""
    corners = np.arange(cells.shape[1])
    return np.sort(cells, axis=1)[:, [np.delete(corners, i) for i in corners]]


def _numbered_facets(cells: Ints, tags: Array, regions: Array | None) -> Ints | None:
    """The facets in the order of a mesh function, or None if that cannot be told.

    The file does not say it, and DOLFIN's versions number facets by their vertices or by first
    use. An order is accepted if it puts all marked facets on the boundary or between regions.
    """
    corners = cells.shape[1]
    sides = _sides(cells).reshape(-1, corners - 1)
    facets, first, which, uses = np.unique(
        sides, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if len(facets) != len(tags):
        return None
    border = uses == 1
    if regions is not None:
        border[which[regions.repeat(corners) != regions[first // corners][which]]] = True
    marked = (tags != 0) & (tags != NO_TAG)
    fits = [o for o in (np.arange(len(facets)), np.argsort(first)) if border[o[marked]].all()]
    if not fits or (tags[np.argsort(fits[0])] != tags[np.argsort(fits[-1])]).any():
        return None
    return facets[fits[0]]


def load(path: Path) -> Arrays:
    """The cells, with the markers in the file or in those that dolfin-convert puts beside it."""
    mesh = root_of(path, "dolfin", "a DOLFIN mesh").find("mesh")
    if mesh is None or len(parts := mesh.findall("vertices") + mesh.findall("cells")) != 2:
        raise RefusalError("There is no <mesh> with <vertices> and <cells>. Name the mesh's file.")
    shape = mesh.get("celltype", "")
    corners = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}.get(shape, 2)
    kind, is_simplex = type_named(shape), shape in ("triangle", "tetrahedron")
    top = dimension(kind)
    points = _by_index(parts[0], list("xyz"[: int(mesh.get("dim", 2))]))
    cells = _by_index(parts[1], [f"v{i}" for i in range(corners)]).astype(np.int64)
    markers = [("domains", part) for part in mesh.iterfind("domains/mesh_value_collection")]
    for name in _REGIONS:
        if path.with_name(other := f"{path.stem}_{name}.xml").exists():
            root = root_of(companion(path, other), "dolfin", "a DOLFIN mesh function")
            found = root.findall(".//mesh_value_collection") or root.findall("mesh_function")
            markers += [(name, part) for part in found]
    blocks, values, tagged = Blocks(), dict[str, Array](), []
    for name, part in sorted(markers, key=lambda marker: marker[1].get("dim") != str(top)):
        dim, listed = part.get("dim"), part.tag == "mesh_value_collection"
        if len(part) == 0 or dim not in (str(top - 1), str(top)) or top < 2:
            continue
        if listed:
            table = _table(part, ["cell_index", "local_entity", "value"])
            (owners, local), tags = table[:, :2].T.astype(np.int64), _tags(table[:, 2])
            if min(owners.min(), local.min()) < 0 or owners.max() >= len(cells):
                raise RefusalError(f"The markers '{name}' name a cell that does not exist.")
        else:
            owners, tags = np.arange(len(part)), _tags(_by_index(part, ["value"])[:, 0])
        if dim == str(top):
            values[name] = np.full(len(cells) if listed else len(tags), NO_TAG, tags.dtype)
            values[name][owners] = tags
        elif is_simplex and listed:
            tagged.append((_sides(cells)[owners, local], {name: tags}))
        elif is_simplex and (
            (facets := _numbered_facets(cells, tags, next(iter(values.values()), None))) is not None
        ):
            tagged.append((facets, {name: np.where(tags == 0, NO_TAG, tags)}))
        else:
            blocks.notes.append(
                f"The {'edge' if top == 2 else 'face'} markers '{name}' were not read, since their "
                "numbers cannot be told. Read the Gmsh file that they came from, or use "
                "vemx.mark_facets."
            )
    # DOLFIN lists the corners of a quadrilateral or a hexahedron row by row.
    blocks.add(kind, cells if is_simplex else cells[:, CUBE_FROM_ROWS[:corners]], values)
    for rings, given in tagged:
        blocks.add(LINE if top == 2 else TRIANGLE, rings, given)
    return blocks.arrays(points, ["domains", *_REGIONS], oriented=False)
