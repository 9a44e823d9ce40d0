"""A model's mesh, and the places that its names stand for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from vemx.arrays import Floats
from vemx.io.features import read_features
from vemx.io.reading import read_mesh
from vemx.mesh import tags
from vemx.mesh.core import Mesh
from vemx.mesh.data import UNTAGGED
from vemx.mesh.geometries import area_in
from vemx.mesh.voronoi import create_voronoi
from vemx.model.reading import paths
from vemx.model.tables import Table, suggestion
from vemx.parallel import Comm, anywhere, warn

_SHAPES = ("point", "line", "polygon")
#: The width of a cell near a well, over its distance from it.
_GROWTH = 0.4


@dataclass
class Site:
    """A mesh, the coordinates of each well, and the line of each river."""

    mesh: Mesh
    wells: dict[str, list[float]]
    rivers: dict[str, Any]


def check_dimension(table: Table, key: str, vectors: Any, dim: int) -> None:
    """Refuse points or vectors that do not have the mesh's dimension."""
    for vector in vectors:
        if len(vector) != dim:
            raise table.error(
                f"{key} has {len(vector)} components, but the mesh is {dim}D. Give {dim}.", key
            )


def tag_of(mesh: Mesh, table: Table, dim: int) -> int:
    """The tag of the cells or the facets that a table's name, or number, stands for."""
    topology, kind = mesh.topology, "zone" if dim == mesh.dim else "boundary"
    values = topology.cell_tags if dim == mesh.dim else topology.facet_tags
    known = {name: tag for name, (of, tag) in mesh.physical_groups.items() if of == dim}
    if table.name not in known:
        own = set() if values is None else set(np.unique(values).tolist())
        used = mesh.comm.allreduce(own, set.union) - {UNTAGGED}
        known |= {str(tag): tag for tag in sorted(used)}
    if table.name not in known:
        mend = suggestion(table.name, known)
        if kind == "boundary" and not known:
            mend = "It has no tags, so only [boundaries.all] can be given."
        raise table.error(f"The mesh has no {kind} named {table.name!r}. {mend}")
    with table.blamed():
        tags.resolve(topology, dim, values, known[table.name])
    return known[table.name]


def is_inside(mesh: Mesh, tag: int) -> bool:
    """Whether some facets of a tag lie inside the domain."""
    topology = mesh.topology
    assert topology.facet_tags is not None
    return anywhere(mesh.comm, (topology.facet_tags[topology.interior_facets] == tag).any())


def _features(source: Table, comm: Comm) -> tuple[dict[str, Any], Any]:
    """The features of all of a model's maps by name, and their coordinate system."""
    features: dict[str, Any] = {}
    crs = None
    for path in paths(source, "map"):
        with source.blamed("map"):
            layer = read_features(path, comm, layer=source.get("layer"), name=source.get("name"))
            if twice := sorted(features.keys() & set(layer)):
                raise ValueError(f"Two maps have a feature named {twice[0]!r}. Rename one.")
            if crs and layer.crs and layer.crs != crs:
                raise ValueError(
                    f"{path} has another coordinate system than the maps before it. Reproject it."
                )
        features, crs = features | dict(layer), crs or layer.crs
    return features, crs


def _feature(
    features: Mapping[str, Any], table: Table, dims: tuple[int, ...], key: str | None = None
) -> Any:
    """The geometry that a table's name, or one of its keys, stands for."""
    name = table.name if key is None else table[key]
    wanted = " or ".join(_SHAPES[dim] for dim in dims)
    if name not in features:
        fitting = (n for n in features if shapely.get_dimensions(features[n]) in dims)
        raise table.error(
            f"The map has no {wanted} named {name!r}. {suggestion(name, fitting)}", key
        )
    if shapely.get_dimensions(features[name]) not in dims:
        raise table.error(
            f"{name!r} is a {features[name].geom_type} in the map. Name a {wanted}.", key
        )
    if shapely.get_dimensions(features[name]) < 2:
        return shapely.force_2d(features[name])
    with table.blamed(key):
        return area_in(features[name], f"The map's {name!r}")


def _well_on_map(features: Mapping[str, Any], well: Table) -> list[float]:
    if "at" in well:
        check_dimension(well, "at", [well["at"]], 2)
        return well["at"]
    points = shapely.get_coordinates(_feature(features, well, (0,)))
    if len(points) != 1:
        raise well.error(
            f"The map has {len(points)} points named {well.name!r}. Give each well its own name."
        )
    return points[0].tolist()


def _graded_size(model: Table, wells: Mapping[str, list[float]], usual: float) -> Any:
    """Cell widths that fall to about a well's radius beside it, or None if no well has one."""
    sized = [well for well in model.tables("wells") if "radius" in well]
    if not sized:
        return None
    tree = KDTree([wells[well.name] for well in sized])
    least = np.array([0.5 * well["radius"] for well in sized])

    def size(x: Floats) -> Floats:
        distances, nearest = tree.query(x[:2].T)
        return np.minimum(np.maximum(_GROWTH * distances, least[nearest]), usual)

    return size


def _part_within(line: Any, domain: Any, table: Table) -> Any:
    """The part of a line in the domain. The margin keeps one that runs along the boundary."""
    margin = 1e-10 * np.sqrt(domain.area) + 4 * np.spacing(np.abs(domain.bounds).max())
    parts = shapely.get_parts(line.intersection(domain.buffer(margin, join_style="mitre")))
    parts = parts[shapely.length(parts) > 1000 * margin]
    if not len(parts):
        raise table.error(f"{table.heading} lies outside the domain. Move or remove it.")
    return shapely.multilinestrings(parts)


def _with_boundaries(
    model: Table, features: Mapping[str, Any], domain: Any, comm: Comm
) -> tuple[Any, dict[str, Any]]:
    """The domain without the polygons that are boundaries, and the line of each boundary."""
    lines = {}
    for boundary in model.tables("boundaries"):
        if boundary.name == "all" and "all" not in features:
            continue
        shape = _feature(features, boundary, (1, 2))
        is_polygon = shapely.get_dimensions(shape) == 2
        lines[boundary.name] = line = shape.boundary if is_polygon else shape
        share = _part_within(line, domain, boundary).length / line.length
        if is_polygon and boundary.name != model["mesh"]["domain"]:
            domain = domain.difference(shape)
        elif not is_polygon and share < 0.99:
            message = f"{1 - share:.0%} of this line lies outside the domain, and has no effect."
            warn(comm, f"{boundary.error(message)} Snap it to the outline.")
    return domain, lines


def _from_map(model: Table, comm: Comm) -> Site:
    source = model.table("mesh")
    features, crs = _features(source, comm)
    domain = _feature(features, source, (2,), "domain")
    zones = {zone.name: _feature(features, zone, (2,)) for zone in model.tables("zones")}
    wells = {well.name: _well_on_map(features, well) for well in model.tables("wells")}
    rivers = {
        river.name: river.get("along") or _feature(features, river, (1,))
        for river in model.tables("rivers")
    }
    domain, lines = _with_boundaries(model, features, domain, comm)
    for well in model.tables("wells"):
        if not domain.covers(shapely.Point(wells[well.name])):
            raise well.error(f"The well {well.name!r} lies outside the domain. Move it inside.")
    for river in model.tables("rivers"):
        check_dimension(river, "along", river.get("along", []), 2)
        line = shapely.LineString(river["along"]) if "along" in river else rivers[river.name]
        rivers[river.name] = _part_within(line, domain, river)
    with source.blamed():
        mesh = create_voronoi(
            comm,
            int(source["cells"]),
            domain,
            zones=zones or None,
            lines=lines or None,
            points=list(wells.values()) or None,
            size=_graded_size(model, wells, np.sqrt(domain.area / source["cells"])),
            seed=int(source.get("seed", 0)),
        )
    mesh.crs = source.get("crs", crs)
    return Site(mesh, wells, rivers)


def create_site(model: Table, comm: Comm) -> Site:
    """Read or make the mesh of a model."""
    source = model.table("mesh")
    if "map" in source:
        return _from_map(model, comm)
    with source.blamed("file"):
        options = {key: source.get(key) for key in ("weld", "tags", "layer")}
        mesh = read_mesh(paths(source, "file")[0], comm, **options)
    mesh.crs = source.get("crs", mesh.crs)
    for well in model.tables("wells"):
        check_dimension(well, "at", [well["at"]], mesh.dim)
    for river in model.tables("rivers"):
        check_dimension(river, "along", river["along"], mesh.dim)
    return Site(
        mesh,
        {well.name: well["at"] for well in model.tables("wells")},
        {river.name: river["along"] for river in model.tables("rivers")},
    )
