"""Means over regions, which need not follow the mesh."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from vemx.arrays import Floats, Ints
from vemx.element import lanes
from vemx.element.polynomials import dimension, monomials
from vemx.element.quadrature import triangle_rule
from vemx.forms.functionals import ComponentwiseSet, as_points, outside_hint
from vemx.forms.tabulation import Triplets
from vemx.mesh import tags
from vemx.mesh.locate import reach
from vemx.mesh.overlay import Overlay, triangle_areas
from vemx.mesh.polygons import Polygons
from vemx.parallel import from_root, on_root, summed
from vemx.space.functionspace import FunctionSpace
from vemx.space.sites import Sites


def is_tag(region: Any) -> bool:
    """Whether a region is a cell tag, a group's name, or a list of them."""
    if isinstance(region, list | tuple | set | np.ndarray) and len(region):
        return all(isinstance(entry, int | np.integer | str) for entry in region)
    return isinstance(region, int | np.integer | str)


def tagged_cells(polygons: Polygons, region: Any) -> Any:
    """The mask of the local cells that have a tag, or one of several. Collective."""
    keys = [region] if isinstance(region, int | np.integer | str) else list(region)
    return np.any([tags.resolve(polygons, 2, polygons.cell_tags, key) for key in keys], axis=0)


def as_polygon(region: Any, what: str) -> Any:
    """A valid Shapely polygon with an area, from one or from a vertex list."""
    import shapely

    if not isinstance(region, shapely.Geometry):
        vertices = as_points(region, what)
        if len(vertices) < 3:
            raise ValueError(
                f"{what} has fewer than three vertices. A region is a Shapely polygon, a list of "
                "vertices or a cell tag."
            )
        region = shapely.Polygon(vertices)
    if not isinstance(region, shapely.Polygon | shapely.MultiPolygon) or region.is_empty:
        raise ValueError(f"{what} is a {region.geom_type} without an area. Give a polygon.")
    if not region.is_valid:
        raise ValueError(
            f"{what} is not a simple polygon: {shapely.is_valid_reason(region)}. List its vertices "
            "in order around it."
        )
    return region


def _triangulated(regions: list[Any]) -> tuple[Floats, Ints, Floats]:
    """The counterclockwise triangles of the polygonal regions, their rows, and the perimeters."""
    import shapely

    shapes = [None if is_tag(r) else as_polygon(r, f"Region {i}") for i, r in enumerate(regions)]
    cut = shapely.constrained_delaunay_triangles(np.array(shapes, dtype=object))
    parts, rows = shapely.get_parts(cut, return_index=True)
    triangles = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]
    areas = triangle_areas(triangles)
    triangles = np.where(areas[:, None, None] > 0, triangles, triangles[:, ::-1])
    return triangles[areas != 0], rows[areas != 0], shapely.length(np.array(shapes, dtype=object))


class Averages(ComponentwiseSet):
    """Means of the L2 projection over regions in the domain.

    Args:
        regions: A list whose entries are Shapely polygons, vertex lists, cell tags, group names,
            or lists of tags. Polygons may cut through cells.
    """

    def __init__(self, regions: Iterable[Any]) -> None:
        several = isinstance(regions, Iterable) and not isinstance(regions, str)
        self.regions: list[Any] = list(regions) if several else [regions]
        super().__init__(self.regions)

    def __len__(self) -> int:
        return len(self.regions)

    def _scalar_matrix(self, space: FunctionSpace) -> sparse.coo_array:
        polygons, dofmap = space.mesh.polygons, space.dofmap
        owned, size = polygons.cells.num_owned, dimension(space.degree)
        keys = from_root(polygons.comm, lambda: [r if is_tag(r) else None for r in self.regions])
        rows, cells, integrals = self._on_polygons(space, len(keys))
        triplets = Triplets((len(keys), dofmap.numbering.size))
        for group, batch in dofmap.batches_at(cells):
            moments = lanes.apply(
                batch.element.basis.to_basis, integrals[group].T.reshape(size, -1)
            )
            values = lanes.apply(lanes.transposed(batch.element.l2_projection), moments)
            triplets.add(rows[group], batch.dofs, values)
        for row, key in enumerate(keys):
            if key is not None:
                inside = np.flatnonzero(tagged_cells(polygons, key)[:owned])
                area = polygons.comm.allreduce(polygons.shapes.area[inside].sum())
                for batch in dofmap.batches(inside):
                    means = batch.element.l2_projection[0] * batch.element.cells.area / area
                    triplets.add(np.array(row), batch.dofs, means)
        return triplets.matrix().tocsr().tocoo()

    def _is_stale(self, dofmap: Any) -> bool:
        """Cell tags can be reassigned."""
        return super()._is_stale(dofmap) or any(map(is_tag, self.regions))

    def _on_polygons(self, space: FunctionSpace, count: int) -> tuple[Ints, Ints, Floats]:
        """Pairs of a region and a cell, and the cell's share of the means of its monomials."""
        polygons = space.mesh.polygons
        triangles, rows, perimeters = on_root(
            polygons.comm, lambda: _triangulated(self.regions)
        ) or _triangulated([])
        areas = summed(polygons.comm, np.bincount(rows, triangle_areas(triangles), count) * 1.0)
        overlay = Overlay(polygons, triangles)
        rows, (points, weights) = overlay.send(rows), triangle_rule(space.degree)
        keys, parts = [np.zeros(0, dtype=np.int64)], [np.zeros((0, dimension(space.degree)))]
        for pieces in overlay.pieces():
            sites = Sites(polygons, pieces.hosts, pieces.in_host(points))
            keys.append(sites.cells * count + rows[pieces.visitors])
            parts.append((weights @ monomials(sites.whitened, space.degree) * pieces.areas).T)
        pairs, which = np.unique(np.concatenate(keys), return_inverse=True)
        integrals = np.zeros((len(pairs), dimension(space.degree)))
        np.add.at(integrals, which, np.concatenate(parts))
        cells, rows = np.divmod(pairs, max(count, 1))

        covered = summed(polygons.comm, np.bincount(rows, integrals[:, 0], count) * 1.0)
        slack = np.minimum(reach(polygons) * polygons.comm.bcast(perimeters), areas / 2)
        for row in np.flatnonzero(areas - covered > slack)[:1]:
            raise ValueError(
                f"{100 * (1 - covered[row] / areas[row]):.2g} % of region {row} lies outside the "
                f"mesh. Cut it to the domain with Shapely's intersection. {outside_hint(space)}"
            )
        return rows, cells, integrals / covered[rows, None]
