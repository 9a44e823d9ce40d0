"""Means over regions, which need not follow the mesh."""

from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.expression.places import SimplexPoints
from vemx.functionals.base import Factors
from vemx.functionals.placed import ComponentwiseSet, as_points
from vemx.functionals.shares import LoadShares
from vemx.functionals.values import Product, add_projections
from vemx.mesh import tags
from vemx.mesh.geometries import area_in, entries_in, has_geometries
from vemx.mesh.locate import reach
from vemx.mesh.outside import whereabouts
from vemx.mesh.overlay import Overlay, triangle_areas
from vemx.mesh.topology import Topology
from vemx.parallel import from_root, on_root, summed
from vemx.polynomials.monomials import dimension
from vemx.polynomials.quadrature import simplex_rule
from vemx.space.functionspace import FunctionSpace, functionspace


def is_tag(region: Any) -> bool:
    """Whether a region is a cell tag, a group's name, or a list of them."""
    if isinstance(region, list | tuple | set | np.ndarray) and len(region):
        return all(isinstance(entry, int | np.integer | str) for entry in region)
    return isinstance(region, int | np.integer | str)


def tagged_cells(topology: Topology, region: Any) -> Any:
    """The mask of the local cells that have a tag, or one of several. Collective."""
    keys = [region] if isinstance(region, int | np.integer | str) else list(region)
    return np.any(
        [tags.resolve(topology, topology.dim, topology.cell_tags, key) for key in keys], axis=0
    )


def as_polygon(region: Any, what: str) -> Any:
    """A valid Shapely polygon with an area, from geometries or from a vertex list."""
    import shapely

    if not has_geometries(region):
        vertices = as_points(region, what)
        if len(vertices) < 3:
            raise ValueError(
                f"{what} has fewer than three vertices. A region is a Shapely polygon, a list of "
                "vertices or a cell tag."
            )
        region = shapely.Polygon(vertices)
    return area_in(region, what)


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
        regions: A list whose entries are geometries of polygons, vertex lists, cell tags, group
            names, or lists of tags. Polygons may cut through cells.
    """

    def __init__(self, regions: Any) -> None:
        self.regions = entries_in(regions)
        super().__init__(self.regions)

    def __len__(self) -> int:
        return len(self.regions)

    def _block_factors(self, space: FunctionSpace) -> Factors:
        topology, parts = space.topology, space.family.value_size
        keys = from_root(topology.comm, lambda: [r if is_tag(r) else None for r in self.regions])
        rows, cells, integrals = self._on_polygons(space, len(keys))
        product = Product(len(keys) * parts, space.dofmap.numbering.size)
        add_projections(space.elements, cells, rows, integrals.T, product)
        for row, key in enumerate(keys):
            if key is not None:
                inside = np.flatnonzero(tagged_cells(topology, key)[: topology.cells.num_owned])
                volume = topology.comm.allreduce(topology.shapes.volume[inside].sum())
                for batch in space.elements.batches(inside):
                    shares = batch.element.cells.volume / volume
                    for part in range(parts):
                        means = batch.element.operator((), "l2", part)[0] * shares
                        product.direct.add(np.array(row * parts + part), batch.dofs, means)
        return [factor.tocsr().tocoo() for factor in product.factors()]

    def _current_places(self) -> Floats | None:
        """Cell tags can be reassigned, so a matrix that depends on them is not kept."""
        return None if any(map(is_tag, self.regions)) else super()._current_places()

    def add_to_estimate(self, shares: LoadShares, weights: Floats) -> None:
        """A mass m on the part p of a cell differs from its mean by m^2 (1 - p) (1 - ln p)."""
        mesh, volume = shares.space.mesh, shares.space.topology.shapes.volume
        means = self.matrix(functionspace(mesh, ("DG", 0)))[0]
        rows, cells, fractions = (a[means.data > 0] for a in (means.row, means.col, means.data))
        areas = from_root(
            mesh.comm,
            lambda: [np.inf if is_tag(r) else as_polygon(r, "").area for r in self.regions],
        )
        masses = weights.reshape(-1, shares.space.block_size)[rows] * fractions[:, None]
        np.add.at(shares.density, cells, masses / volume[cells, None])
        covered = fractions * np.array(areas)[rows] / volume[cells]
        covered[covered > 1 - 1e-9] = 1.0
        np.add.at(
            shares.unresolved, cells, masses**2 * ((1 - covered) * (1 - np.log(covered)))[:, None]
        )

    def _on_polygons(self, space: FunctionSpace, count: int) -> tuple[Ints, Ints, Floats]:
        """Pairs of a region and a cell, and the cell's share of the means of its monomials."""
        topology, degree = space.topology, space.family.polynomial_degree
        triangles, rows, perimeters = on_root(
            topology.comm, lambda: _triangulated(self.regions)
        ) or _triangulated([])
        areas = summed(topology.comm, np.bincount(rows, triangle_areas(triangles), count) * 1.0)
        overlay = Overlay(topology, triangles)
        rows, (points, weights) = overlay.send(rows), simplex_rule(2, degree)
        keys, parts = [np.zeros(0, dtype=np.int64)], [np.zeros((0, dimension(degree, 2)))]
        for pieces in overlay.pieces():
            places = SimplexPoints(topology, pieces.hosts, pieces.in_host(points))
            keys.append(places.cells * count + rows[pieces.visitors])
            parts.append((weights @ places.monomials(degree) * pieces.areas).T)
        pairs, which = np.unique(np.concatenate(keys), return_inverse=True)
        integrals = np.zeros((len(pairs), dimension(degree, 2)))
        np.add.at(integrals, which, np.concatenate(parts))
        cells, rows = np.divmod(pairs, max(count, 1))

        covered = summed(topology.comm, np.bincount(rows, integrals[:, 0], count) * 1.0)
        slack = np.minimum(reach(topology) * topology.comm.bcast(perimeters), areas / 2)
        for row in np.flatnonzero(areas - covered > slack)[:1]:
            region = as_polygon(self.regions[row], "") if topology.comm.rank == 0 else None
            place, hint = whereabouts(topology, region)
            raise ValueError(
                f"{100 * (1 - covered[row] / areas[row]):.2g} % of region {row} lies {place}. Cut "
                f"it to the domain with Shapely's intersection. {hint}"
            )
        return rows, cells, integrals / covered[rows, None]
