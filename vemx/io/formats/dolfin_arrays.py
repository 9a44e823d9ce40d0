"""The XML meshes of legacy DOLFIN, with their markers. This runs in a child process.

meshio's reader drops the markers in the file, and fails if a file of edge markers lies beside it.
"""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from vemx.arrays import Array, Ints
from vemx.io.formats.blocks import LINE, NO_TAG, Blocks, type_named
from vemx.io.formats.isolation import Arrays, RefusalError, companion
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
    """The ends of each triangle's edges. Edge i is opposite the i-th lowest vertex."""
    return np.sort(cells, axis=1)[:, [[1, 2], [0, 2], [0, 1]]]


def _numbered_edges(cells: Ints, tags: Array, regions: Array | None) -> Ints | None:
    """The edges in the order of a mesh function, or None if that cannot be told.

    The file does not say it, and DOLFIN's versions number edges by their vertices or by first
    use. An order is accepted if it puts all marked edges on the boundary or between regions.
    """
    sides = _sides(cells).reshape(-1, 2)
    edges, first, which, uses = np.unique(
        sides, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if len(edges) != len(tags):
        return None
    border = uses == 1
    if regions is not None:
        border[which[regions.repeat(3) != regions[first // 3][which]]] = True
    marked = (tags != 0) & (tags != NO_TAG)
    fits = [o for o in (np.arange(len(edges)), np.argsort(first)) if border[o[marked]].all()]
    if not fits or (tags[np.argsort(fits[0])] != tags[np.argsort(fits[-1])]).any():
        return None
    return edges[fits[0]]


def load(path: Path) -> Arrays:
    """The cells, with the markers in the file or in those that dolfin-convert puts beside it."""
    mesh = root_of(path, "dolfin", "a DOLFIN mesh").find("mesh")
    if mesh is None or len(parts := mesh.findall("vertices") + mesh.findall("cells")) != 2:
        raise RefusalError("There is no <mesh> with <vertices> and <cells>. Name the mesh's file.")
    shape = mesh.get("celltype", "")
    corners = {"triangle": 3, "quadrilateral": 4, "tetrahedron": 4, "hexahedron": 8}.get(shape, 2)
    kind = type_named(shape)
    points = _by_index(parts[0], list("xyz"[: int(mesh.get("dim", 2))]))
    cells = _by_index(parts[1], [f"v{i}" for i in range(corners)]).astype(np.int64)
    markers = [("domains", part) for part in mesh.iterfind("domains/mesh_value_collection")]
    for name in _REGIONS:
        if path.with_name(other := f"{path.stem}_{name}.xml").exists():
            root = root_of(companion(path, other), "dolfin", "a DOLFIN mesh function")
            found = root.findall(".//mesh_value_collection") or root.findall("mesh_function")
            markers += [(name, part) for part in found]
    blocks, values, lines = Blocks(), dict[str, Array](), []
    for name, part in sorted(markers, key=lambda marker: marker[1].get("dim") != "2"):
        dim, listed = part.get("dim"), part.tag == "mesh_value_collection"
        if len(part) == 0 or dim not in ("1", "2") or shape not in ("triangle", "quadrilateral"):
            continue
        if listed:
            table = _table(part, ["cell_index", "local_entity", "value"])
            (owners, local), tags = table[:, :2].T.astype(np.int64), _tags(table[:, 2])
            if min(owners.min(), local.min()) < 0 or owners.max() >= len(cells):
                raise RefusalError(f"The markers '{name}' name a cell that does not exist.")
        else:
            owners, tags = np.arange(len(part)), _tags(_by_index(part, ["value"])[:, 0])
        if dim == "2":
            values[name] = np.full(len(cells) if listed else len(tags), NO_TAG, tags.dtype)
            values[name][owners] = tags
        elif shape == "triangle" and listed:
            lines.append((_sides(cells)[owners, local], {name: tags}))
        elif shape == "triangle" and (
            (edges := _numbered_edges(cells, tags, next(iter(values.values()), None))) is not None
        ):
            lines.append((edges, {name: np.where(tags == 0, NO_TAG, tags)}))
        else:
            blocks.notes.append(
                f"The edge markers '{name}' were not read, since the numbers of their edges "
                "cannot be told. Read the Gmsh file that they came from, or use vemx.mark_facets."
            )
    # DOLFIN lists the corners of a quadrilateral row by row.
    blocks.add(kind, cells[:, [0, 1, 3, 2]] if shape == "quadrilateral" else cells, values)
    for pairs, given in lines:
        blocks.add(LINE, pairs, given)
    return blocks.arrays(points, ["domains", *_REGIONS], oriented=False)
