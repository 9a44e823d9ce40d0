"""Users' geometries: Shapely's, and anything with ``__geo_interface__``.

Shapely is imported only once a geometry is met, since plain coordinates should not wait for it.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from vemx.arrays import Array, Floats

_KINDS = ("point", "line", "polygon")


def is_geometry(given: Any) -> bool:
    """Whether something is a geometry, a feature or a layer of features, perhaps as GeoJSON."""
    if isinstance(given, Mapping) and isinstance(given.get("type"), str):
        return True
    # Asking the class first spares a property the work of describing all its coordinates.
    return hasattr(type(given), "__geo_interface__") or hasattr(given, "__geo_interface__")


def is_by_name(given: Any) -> bool:
    """Whether something is a dict of things by their names, and not GeoJSON."""
    return isinstance(given, Mapping) and not isinstance(given.get("type"), str)


def has_geometries(given: Any) -> bool:
    """Whether something is a geometry, or a list or an array that holds one."""
    if isinstance(given, np.ndarray):
        return given.dtype == object and any(map(is_geometry, given.flat))
    if isinstance(given, list | tuple):
        are_rows = set(map(type, given)) <= {list, tuple, np.ndarray}
        return not are_rows and any(map(is_geometry, given))
    return is_geometry(given)


def entries_in(given: Any) -> list[Any]:
    """The features of a layer or the entries of a list. Anything else is one entry."""
    if is_geometry(given):
        if hasattr(given, "wkb") and not isinstance(given, Iterable):
            return [given]  # It is Shapely's, and its GeoJSON would be slow to make.
        return list(getattr(given, "__geo_interface__", given).get("features", [given]))
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _from_geojson(described: Any) -> Any:
    import shapely

    if described["type"] == "FeatureCollection":
        return shapely.GeometryCollection(list(map(_from_geojson, described["features"])))
    if described["type"] == "Feature":
        geometry = described["geometry"]
        return shapely.GeometryCollection() if geometry is None else _from_geojson(geometry)
    return shapely.geometry.shape(described)


def as_geometry(given: Any, what: str, keep_z: bool = False) -> Any:
    """One Shapely geometry, by default without z. A list of geometries becomes a collection."""
    import shapely

    if isinstance(given, list | tuple | np.ndarray):
        members = np.empty(len(given), dtype=object)
        members[:] = [
            e if isinstance(e, shapely.Geometry) else as_geometry(e, what, keep_z) for e in given
        ]
        given = shapely.geometrycollections(members)
    elif not isinstance(given, shapely.Geometry):
        try:
            given = _from_geojson(getattr(given, "__geo_interface__", given))
        except (TypeError, ValueError, LookupError, AttributeError, shapely.errors.ShapelyError):
            raise ValueError(
                f"{what} cannot be read as a geometry: {given!r:.80}. Give Shapely geometries, or "
                "objects with a valid __geo_interface__."
            ) from None
    return given if keep_z else shapely.force_2d(given)


def single_parts(geometry: Any) -> Array:
    """The single points, lines and polygons of a geometry in their order, empty ones too."""
    import shapely

    parts = np.array([geometry])
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts[shapely.is_empty(parts)] = shapely.Point()  # An empty collection would vanish.
        parts = shapely.get_parts(parts)
    return parts


def parts_of(given: Any, dim: int, what: str, keep_z: bool = False) -> Array:
    """The parts of a geometry, which must all be points (0), lines (1) or polygons (2)."""
    import shapely

    parts = single_parts(as_geometry(given, what, keep_z))
    empty = shapely.is_empty(parts)
    # Leaving out an empty point would shift the numbers of all later sensors.
    if empty.all() or (dim == 0 and empty.any()):
        entry = f": entry {empty.argmax()}" if len(parts) > 1 else ""
        raise ValueError(f"{what}{entry} is empty. Give a {_KINDS[dim]}, or leave it out.")
    parts = parts[~empty]
    for wrong in parts[shapely.get_dimensions(parts) != dim][:1]:
        verb = "is" if len(parts) == 1 else "holds"
        advice = (
            ". Give points, such as its centroid",
            ". Give lines, such as a polygon's boundary",
            " without an area. Give a polygon",
        )
        raise ValueError(f"{what} {verb} a {wrong.geom_type}{advice[dim]}.")
    return parts


def coordinates_in(given: Any, what: str, keep_z: bool = False) -> Floats:
    """The places of geometries that are points, among which may be plain coordinates.

    The shape is (n, 3) if z is to be kept and all of them have one, and else (n, 2).
    """
    import shapely

    if not is_geometry(given):
        entries = given.flat if isinstance(given, np.ndarray) else given
        given = [e if is_geometry(e) else {"type": "Point", "coordinates": e} for e in entries]
    parts = parts_of(given, 0, what, keep_z)
    return shapely.get_coordinates(parts, include_z=bool(shapely.has_z(parts).all()))


def area_in(given: Any, what: str) -> Any:
    """The valid Polygon or MultiPolygon that a geometry covers. Its parts may overlap."""
    import shapely

    parts = parts_of(given, 2, what)
    for wrong in parts[~shapely.is_valid(parts)][:1]:
        raise ValueError(
            f"{what} is not a simple polygon: {shapely.is_valid_reason(wrong)}. List its vertices "
            "in order around it, or mend it with shapely.make_valid."
        )
    if len(parts) == 1:
        return parts[0]
    whole = shapely.multipolygons(parts)
    return whole if whole.is_valid else shapely.union_all(parts)


class NamedPoints(np.ndarray):
    """Coordinates that keep their names for messages. Arrays that are made from them have none."""

    names: list[str] | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def named(points: Floats, names: list[str] | None) -> Floats:
    """The same points, with names if there are any."""
    if names is None:
        return points
    result = points.view(NamedPoints)
    result.names = names
    return result
