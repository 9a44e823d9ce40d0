"""From features to a mesh: seeds, cutting, merging the offcuts, and naming the groups."""

from dataclasses import replace

import numpy as np
import shapely

from vemx.arrays import Bools, Floats, format_point
from vemx.mesh.check import checked, counted
from vemx.mesh.contacts import merge_lightest
from vemx.mesh.curves import hilbert_order
from vemx.mesh.data import MeshData, MeshError
from vemx.mesh.diagram import without_short_edges
from vemx.mesh.domain import in_user_coordinates
from vemx.mesh.features.cutting import cut_diagram
from vemx.mesh.features.dents import plumpness, split_at_dents, straightened
from vemx.mesh.features.given import Features
from vemx.mesh.features.seeds import SMALLEST, Sizes, spaced_seeds
from vemx.mesh.shapes import Shapes, measure
from vemx.mesh.structured import SIDES

#: In square roots of a cell's area: edges that are shorter are collapsed where that does no harm.
_SHORT_EDGE = 0.2
#: In wanted areas: smaller pieces always join a neighbour, or do so while there are too many.
_OFFCUT, _SMALL = 0.3, 0.6
#: By this fraction the count may miss, if there are zones or lines.
_SLACK = 0.1
#: A cell whose area is a smaller part of its squared diameter is worth a warning.
_SLIVER = 1e-3
_ATTEMPTS = 8


def _is_plump(shapes: Shapes) -> Bools:
    return plumpness(shapes) > 0.05


def _cells(
    features: Features, sizes: Sizes, seeds: Floats, num_cells: int, most: int, short: float
) -> MeshData:
    pieces, inner = cut_diagram(features, seeds, sizes(seeds))
    weights = measure(pieces).area / sizes(inner) ** 2
    weights *= num_cells / weights.sum()
    for count, limit in ((1, _OFFCUT), (num_cells, _SMALL), (most, np.inf)):
        pieces, weights = merge_lightest(pieces, weights, count, limit)
    data = without_short_edges(straightened(pieces), features.corners, short, _is_plump)
    data = split_at_dents(data, most)
    data = data.take(hilbert_order(measure(data).centroid))
    return replace(data, cell_ids=None, vertex_ids=None)


def _named(data: MeshData, features: Features, unit_square: bool) -> MeshData:
    """The mesh in the user's coordinates, with the groups of its boundary, zones and lines."""
    line = np.asarray(data.edge_tags) - features.first_line
    data = in_user_coordinates(data, features.domain, unit_square)
    first_tag = max(tag for _, tag in data.groups.values()) + 1
    groups = dict(data.groups)
    groups |= {name: (2, 1 + i) for i, name in enumerate(features.zones)}
    groups |= {name: (1, first_tag + i) for i, name in enumerate(features.lines)}
    edge_tags = np.where(line >= 0, first_tag + line, np.asarray(data.edge_tags))
    present = {1: edge_tags, 2: np.asarray(data.cell_tags)}
    groups = {name: (dim, tag) for name, (dim, tag) in groups.items() if tag in present[dim]}
    return replace(data, edge_tags=edge_tags, groups=groups)


def _check_names(features: Features, unit_square: bool) -> None:
    holes = [f"hole{i}" for i in range(1, features.domain.rings.max() + 1)]
    taken = dict.fromkeys(SIDES if unit_square else ["outer", *holes], "a part of the boundary")
    for kind, names in (("zone", features.zones), ("line", features.lines)):
        for name in names:
            if name in taken:
                raise ValueError(f"The {kind} {name!r} has the name of {taken[name]}. Rename it.")
            taken[name] = f"a {kind}"


def _doubts(data: MeshData, features: Features) -> list[str]:
    """What the user should know about the finished mesh."""
    doubts = []
    if missing := [name for name in (*features.zones, *features.lines) if name not in data.groups]:
        doubts.append(
            f"The mesh has no group for {', '.join(map(repr, missing))}: each lies outside the "
            "domain, or later ones cover it. Check the coordinate systems and the order."
        )
    shapes = measure(data)
    fullness = shapes.area / shapes.diameter**2
    if slivers := np.count_nonzero(fullness < _SLIVER):
        doubts.append(
            f"Features that nearly coincide leave {counted(slivers, 'very thin cell')}, the "
            f"thinnest at {format_point(shapes.centroid[fullness.argmin()])}. If they are meant "
            "to touch, join them with shapely.snap, or let the later zone overlap the earlier."
        )
    return doubts


def mesh_with_features(
    num_cells: int,
    features: Features,
    rng: np.random.Generator,
    lloyd: int,
    unit_square: bool,
    notes: list[str],
) -> MeshData:
    """A mesh that follows the features. What users should be told is appended to ``notes``."""
    _check_names(features, unit_square)
    sizes = Sizes(features, num_cells)
    slack = int(_SLACK * num_cells) if features.zones or features.lines else 0
    best, fault, count, short = None, "", num_cells, _SHORT_EDGE
    for _ in range(_ATTEMPTS):
        seeds = spaced_seeds(features, sizes, count, rng, lloyd)
        try:
            data = _cells(features, sizes, seeds, num_cells, num_cells + slack, short)
            data = checked(data, [], weld=False)
            data = checked(_named(data, features, unit_square), [], weld=False)
        except MeshError as error:
            fault, short = str(error), short / 2
            continue
        miss = data.num_cells - num_cells
        if best is None or abs(miss) < abs(best.num_cells - num_cells):
            best = data
        if abs(miss) <= slack or count == max(count - miss, num_cells // 2, 1):
            break
        count = max(count - miss, num_cells // 2, 1)
    if best is None:
        raise ValueError(
            f"The domain could not be meshed with these features: {fault} Remove their narrowest "
            "gaps and shortest sides, for instance with shapely.set_precision."
        )
    if abs(best.num_cells - num_cells) > slack:
        regions = features.graph.faces()[0]
        inside = shapely.contains(features.domain.polygon, shapely.point_on_surface(regions))
        notes.append(
            f"The mesh has {counted(best.num_cells, 'cell')}, not {num_cells}: the features cut "
            f"the domain into {counted(inside.sum(), 'region')}, and a cell can hold neither a "
            "hole nor the end of a line. Ask for more cells, or simplify the features."
        )
    if sizes(sizes.samples).min() <= SMALLEST:
        notes.append(
            f"Cells below {SMALLEST:g} of the domain's width were called for, but none is made "
            "that small. Let size vary less, or mesh a smaller domain."
        )
    notes.extend(_doubts(best, features))
    return best
