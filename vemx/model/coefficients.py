"""The coefficients of a model's equation, zone by zone."""

from typing import Any

import numpy as np
import ufl

from vemx.arrays import Floats
from vemx.mesh.core import Mesh
from vemx.mesh.data import UNTAGGED
from vemx.model.places import check_dimension, tag_of
from vemx.model.tables import Table
from vemx.space.cellwise import cell_function


class Coefficients:
    """Each cell has the values of its zone, and those of [equation] where the zone gives none."""

    def __init__(self, model: Table, mesh: Mesh) -> None:
        self._mesh, self._equation = mesh, model.table("equation")
        self._zones: dict[int, Table] = {}
        for zone in model.tables("zones"):
            if (other := self._zones.setdefault(tag_of(mesh, zone, mesh.dim), zone)) is not zone:
                raise zone.error(f"{zone.heading} and {other.heading} are one zone. Join them.")
        topology, tags = mesh.topology, np.full(mesh.num_cells, UNTAGGED)
        if topology.cell_tags is not None:
            tags = mesh.comm.bcast(topology.gather_cell_data(topology.cell_tags))
        self._tags, self._zone_of_cell = np.unique(tags, return_inverse=True)

    def _table_with(self, key: str, tag: int) -> Table:
        zone = self._zones.get(tag)
        return zone if zone is not None and key in zone else self._equation

    def _value(self, table: Table, key: str) -> Floats:
        dim = self._mesh.dim
        value = np.array(table.get(key, [0] * dim if key == "advection" else 0), dtype=float)
        if value.ndim:
            check_dimension(table, key, [value], dim)
        return np.diag(value) if key == "diffusion" and value.ndim == 1 else value

    def require(self, key: str) -> None:
        """Refuse a coefficient that some cells lack."""
        for tag in self._tags.tolist():
            if key in self._table_with(key, tag):
                continue
            mend = f"Add a line such as {key} = 1 under [equation]"
            if zone := self._zones.get(tag):
                raise zone.error(f"{zone.heading} has no {key}. {mend}, or here.")
            groups = self._mesh.physical_groups
            name = next((n for n in groups if groups[n] == (self._mesh.dim, tag)), str(tag))
            if not self._zones:
                raise self._equation.error(f"The model has no {key}. {mend}.")
            if tag == UNTAGGED:
                raise self._equation.error(f"The cells outside all zones have no {key}. {mend}.")
            raise self._equation.error(
                f'The zone {name!r} has no {key}. {mend}, or under [zones."{name}"].'
            )

    def values(self, key: str) -> Floats:
        """A coefficient's value in each zone that has cells. A missing one is zero."""
        values = [self._value(self._table_with(key, tag), key) for tag in self._tags.tolist()]
        if key == "diffusion" and any(value.ndim for value in values):
            values = [value if value.ndim else value * np.eye(self._mesh.dim) for value in values]
        return np.array(values)

    def field(self, key: str) -> Any:
        """A coefficient for a form, or None if it is zero everywhere."""
        values = self.values(key)
        if not values.any():
            return None
        if (values == values[0]).all():
            return ufl.as_tensor(values[0].tolist()) if values.ndim > 1 else float(values[0])
        return cell_function(self._mesh, values[self._zone_of_cell], key)
