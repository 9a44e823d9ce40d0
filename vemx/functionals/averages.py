"""Means over regions, which need not follow the mesh."""

from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints, cross, format_point, sum_by
from vemx.expression.places import SimplexPoints
from vemx.forms.values import Product, add_projections
from vemx.functionals.base import Factors
from vemx.functionals.placed import ComponentwiseSet, as_points
from vemx.functionals.shares import LoadShares
from vemx.mesh import tags
from vemx.mesh.geometries import area_in, entries_in, has_geometries
from vemx.mesh.locate import reach
from vemx.mesh.outside import whereabouts
from vemx.mesh.overlay import Overlay, sums_by_key
from vemx.mesh.parts import Parts, box_parts, simplex_parts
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
        vertices = as_points(region, what, 2)
        if len(vertices) < 3:
            raise ValueError(
                f"{what} has fewer than three vertices. A region is a Shapely polygon, a list of "
                "vertices or a cell tag."
            )
        region = shapely.Polygon(vertices)
    return area_in(region, what)


def as_box(region: Any, what: str) -> Floats:
    """The least and then the largest coordinates of a box that is given by two corners."""
    try:
        corners = as_points(region, what, 3)
    except ValueError:
        corners = np.zeros(0)
    if len(corners) != 2 or has_geometries(region):
        raise ValueError(
            f"{what} must be a box [(x0, y0, z0), (x1, y1, z1)] of finite numbers or a cell tag, "
            "since the mesh is three-dimensional. For another shape, tag its cells with "
            "vemx.mark_cells."
        )
    if (corners[0] == corners[1]).any():
        raise ValueError(
            f"{what} has no volume. Its corners {format_point(corners[0])} and "
            f"{format_point(corners[1])} must differ in every coordinate."
        )
    return np.sort(corners, axis=0).ravel()


def _boxes(regions: list[Any]) -> tuple[Parts, Ints, Floats]:
    """The regions that are no tags, their rows, and the surface area of every region."""
    rows = np.flatnonzero([not is_tag(region) for region in regions])
    bounds = np.array([as_box(regions[i], f"Region {i}") for i in rows]).reshape(-1, 6)
    widths, surfaces = bounds[:, 3:] - bounds[:, :3], np.zeros(len(regions))
    surfaces[rows] = 2 * (widths * np.roll(widths, 1, axis=1)).sum(axis=1)
    return box_parts(bounds), rows, surfaces


def _triangles(regions: list[Any]) -> tuple[Parts, Ints, Floats]:
    """The triangles of the regions that are no tags, their rows, and every region's perimeter."""
    import shapely

    shapes = [None if is_tag(r) else as_polygon(r, f"Region {i}") for i, r in enumerate(regions)]
    cut = shapely.constrained_delaunay_triangles(np.array(shapes, dtype=object))
    parts, rows = shapely.get_parts(cut, return_index=True)
    triangles = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]
    areas = cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    triangles = np.where(areas[:, None, None] > 0, triangles, triangles[:, ::-1])
    perimeters = shapely.length(np.array(shapes, dtype=object))
    return simplex_parts(triangles[areas != 0]), rows[areas != 0], perimeters


class Averages(ComponentwiseSet):
    """Means of the L2 projection over regions in the domain.

    Args:
        regions: A list whose entries are cell tags, group names, lists of tags, or shapes, which
            may cut through cells. In 2D a shape is a geometry of polygons or a vertex list, and in
            3D a box that is given by two opposite corners.
    """

    def __init__(self, regions: Any) -> None:
        self.regions = entries_in(regions)
        super().__init__(self.regions)

    def __len__(self) -> int:
        return len(self.regions)

    def _block_factors(self, space: FunctionSpace) -> Factors:
        topology, parts = space.topology, space.family.value_size
        keys = from_root(topology.comm, lambda: [r if is_tag(r) else None for r in self.regions])
        rows, cells, integrals = self._on_shapes(space, len(keys))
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
        """A mass m on the part p of a cell differs from its mean by m^2 (1 - p) (1 - ln p).

        In 3D the last factor is p^(-1/3).
        """
        mesh, volume = shares.space.mesh, shares.space.topology.shapes.volume
        means = self.matrix(functionspace(mesh, ("DG", 0)))[0]
        rows, cells, fractions = (a[means.data > 0] for a in (means.row, means.col, means.data))
        volumes = self._shapes(mesh.topology, means.shape[0])[2]
        volumes[volumes == 0] = np.inf  # A tag covers its cells whole.
        masses = weights.reshape(-1, shares.size)[rows] * fractions[:, None]
        np.add.at(shares.density, cells, masses / volume[cells, None])
        covered = fractions * volumes[rows] / volume[cells]
        covered[covered > 1 - 1e-9] = 1.0
        growth = 1 - np.log(covered) if mesh.dim == 2 else covered ** (-1 / 3)
        np.add.at(shares.unresolved, cells, masses**2 * ((1 - covered) * growth)[:, None])

    def _shapes(self, topology: Topology, count: int) -> tuple[Parts, Ints, Floats, Floats]:
        """On rank 0 the shapes' convex parts and their rows; on all, the volumes and surfaces."""
        comm, split = topology.comm, _triangles if topology.dim == 2 else _boxes
        parts, rows, surfaces = on_root(comm, lambda: split(self.regions)) or split([])
        return parts, rows, *comm.bcast((sum_by(rows, parts.volumes, count), surfaces))

    def _on_shapes(self, space: FunctionSpace, count: int) -> tuple[Ints, Ints, Floats]:
        """Pairs of a region and a cell, and the cell's share of the means of its monomials."""
        topology, degree, dim = space.topology, space.family.polynomial_degree, space.mesh.dim
        parts, rows, volumes, surfaces = self._shapes(topology, count)
        overlay = Overlay(topology, parts)
        rows, (points, weights) = overlay.send(rows), simplex_rule(dim, degree)
        sums = [(np.zeros(0, dtype=np.int64), np.zeros((0, dimension(degree, dim))))]
        for pieces in overlay.pieces():
            places = SimplexPoints(topology, pieces.hosts, pieces.in_host(points))
            integrals = (weights @ places.monomials(degree) * pieces.volumes).T
            sums.append(sums_by_key(places.cells * count + rows[pieces.visitors], integrals))
        pairs, integrals = sums_by_key(*map(np.concatenate, zip(*sums, strict=True)))
        cells, rows = np.divmod(pairs, max(count, 1))

        covered = summed(topology.comm, sum_by(rows, integrals[:, 0], count))
        slack = np.minimum(reach(topology) * surfaces, volumes / 2)
        for row in np.flatnonzero(volumes - covered > slack)[:1]:
            share = f"{100 * (1 - covered[row] / volumes[row]):.2g} % of region {row}"
            if dim == 3:
                raise ValueError(
                    f"{share} lies outside the mesh, which lies within {topology.describe_bounds()}"
                    ". Shrink the box, or tag its cells with vemx.mark_cells."
                )
            region = as_polygon(self.regions[row], "") if topology.comm.rank == 0 else None
            place, hint = whereabouts(topology, region)
            raise ValueError(
                f"{share} lies {place}. Cut it to the domain with Shapely's intersection. {hint}"
            )
        return rows, cells, integrals / covered[rows, None]
