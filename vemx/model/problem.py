"""The forms that a model stands for, and their solution."""

from collections.abc import Iterator, Mapping
from typing import Any

import ufl
from ufl import dot, grad

from vemx.forms.form import form
from vemx.functionals.lines import LineIntegrals
from vemx.functionals.points import Points
from vemx.io.readings import Histories, Readings
from vemx.model.coefficients import Coefficients
from vemx.model.places import Site, is_inside, tag_of
from vemx.model.tables import Table
from vemx.solvers.evolution import Evolution
from vemx.solvers.linear import LinearProblem
from vemx.space.bcs import DirichletBC, boundary_dofs, dirichletbc
from vemx.space.function import Function
from vemx.space.functionspace import functionspace


class Problem:
    """S du/dt - div(D grad u) + b . grad u + c u = f, with boundaries, wells and rivers.

    Attributes:
        space: The space of u.
        a: The bilinear form.
        bcs: The fixed values.
        wells: What reads u at each well.
        is_held: Whether something fixes the level of a steady u.
    """

    def __init__(self, model: Table, site: Site) -> None:
        self._model, self._mesh = model, site.mesh
        with model.blamed("degree"):
            self.space = functionspace(site.mesh, ("VEM", int(model.get("degree", 2))))
        self._u, self._v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self._coefficients = Coefficients(model, site.mesh)
        self.a: Any = 0
        self.is_held: bool = False
        self.bcs: list[DirichletBC] = []
        self.wells: dict[str, Points] = {}
        #: The budget's named terms, and the loads apart from the wells and of the wells.
        self._names: dict[str, Any] = {}
        self._loads: list[Any] = []
        self._pumping: list[Any] = []
        self._add_equation()
        # Where two fixed values meet the later wins, so the one for all sides must come first.
        for boundary in sorted(model.tables("boundaries"), key=lambda b: b.name != "all"):
            self._add_boundary(boundary)
        for river in model.tables("rivers"):
            self._add_river(river, site.rivers[river.name])
        for well in model.tables("wells"):
            self._add_well(well, site.wells[well.name])
        if model.table("equation").get("upwind"):
            self.a = form(self.a, upwind=True)
        if "time" in model:
            self._coefficients.require("storage")
        if not self.is_held and model.table("time").get("initial", "steady") == "steady":
            raise model.error(
                "Nothing holds the level of u, so there is no single steady solution. Give a "
                "boundary a value or a conductance, or add a river or a reaction.",
                "boundaries",
            )

    def _add_equation(self) -> None:
        u, v, dx, field = self._u, self._v, ufl.dx(domain=self._mesh), self._coefficients.field
        self._coefficients.require("diffusion")
        self.a = dot(field("diffusion") * grad(u), grad(v)) * dx
        if (advection := field("advection")) is not None:
            self._names["advection"] = dot(advection, grad(u)) * v * dx
            self.a += self._names["advection"]
        if (reaction := field("reaction")) is not None:
            self._names["reaction"] = reaction * u * v * dx
            self.a += self._names["reaction"]
        if (source := field("source")) is not None:
            self._names["source"] = source * v * dx
            self._loads.append(self._names["source"])
        self.is_held = reaction is not None

    def _add_exchange(self, measure: Any, conductance: float, outside: float) -> None:
        """Let conductance * (outside - u) flow in."""
        self.a += conductance * self._u * self._v * measure
        if outside:
            self._loads.append(conductance * outside * self._v * measure)
        self.is_held = True

    def _add_boundary(self, boundary: Table) -> None:
        mesh, tag = self._mesh, None
        if boundary.name != "all" or "all" in mesh.physical_groups:
            tag = tag_of(mesh, boundary, mesh.dim - 1)
        if "value" in boundary:
            dofs = boundary_dofs(self.space, tag)
            self.bcs.append(dirichletbc(float(boundary["value"]), dofs, self.space))
            self.is_held = True
            return
        if tag is None and len(self._model.tables("boundaries")) > 1:
            raise boundary.error(
                "A flux or a conductance on all sides would add to the other boundaries' "
                "conditions. Name each side instead."
            )
        if tag is not None and is_inside(mesh, tag):
            raise boundary.error(
                f"{boundary.heading} runs inside the domain, where it can only have a value. Put "
                "it on the outline, or make it a river."
            )
        ds = ufl.ds(domain=mesh) if tag is None else ufl.ds(tag, domain=mesh)
        if flux := boundary.get("flux"):
            self._loads.append(float(flux) * self._v * ds)
        if conductance := boundary.get("conductance"):
            self._add_exchange(ds, float(conductance), float(boundary["outside"]))

    def _add_river(self, river: Table, line: Any) -> None:
        if self._mesh.dim == 3:
            river.require("radius", "0.5, since a line without one exchanges nothing in 3D")
        elif "radius" in river:
            raise river.error("A river has a radius in 3D only. Remove it.", "radius")
        with river.blamed():
            integral = LineIntegrals([line], radius=river.get("radius"))
            integral.matrix(self.space)
        conductance, stage = float(river["conductance"]), float(river["stage"])
        if conductance:
            dl = integral.measure
            self._add_exchange(dl, conductance, stage)
            label = "river" if river.name == "river" else f"river {river.name}"
            self._names[label] = conductance * (self._u - stage) * self._v * dl

    def _add_well(self, well: Table, place: list[float]) -> None:
        with well.blamed():
            self.wells[well.name] = point = Points([place], radius=well.get("radius"))
            point.matrix(self.space)
        self._names[f"well {well.name}"] = load = point.as_source(float(well["rate"]))
        self._pumping.append(load)

    def load(self, *more: Any, pumping: bool = True) -> Any:
        """The right-hand side, with more terms or without the wells."""
        return sum([*self._loads, *more, *(self._pumping if pumping else [])])

    def steady(self, more: Mapping[str, Any] | None = None) -> tuple[Function, Any]:
        """The steady solution and its budget, with more loads by their names in the budget."""
        loads = dict(more or {})
        problem = LinearProblem(self.a, self.load(*loads.values()), bcs=self.bcs)
        return problem.solve(), problem.budget(self._names | loads)

    def _evolution(self, times: Any) -> Evolution:
        time = self._model.table("time")
        initial = time["initial"]
        if initial == "steady":
            initial = LinearProblem(self.a, self.load(pumping=False), bcs=self.bcs).solve()
        else:
            initial = float(initial)
        mass = self._coefficients.field("storage") * self._u * self._v * ufl.dx(domain=self._mesh)
        with time.blamed("step"):
            return Evolution(mass, self.a, times=times, dt=float(time["step"]), initial=initial)

    def observed(self, table: Readings) -> tuple[Histories, Evolution]:
        """A table's readings by the model's clock, and the evolution to their times."""
        time = self._model.table("time")
        has_dates = table.times is not None and table.times.dtype.kind == "M"
        if has_dates:
            time.require("start", "2020-01-01, the date of t = 0, since the readings have dates")
        with time.blamed("start"):
            histories = table.over_time(time["start"] if has_dates else None, time.get("unit"))
        return histories, self._evolution(histories.times)

    def in_time(self) -> Iterator[tuple[float, Function, Any]]:
        """Each of the model's times, the solution then, and the budget of the step before it."""
        evolution = self._evolution([float(t) for t in self._model["time"]["times"]])
        for now, solution in evolution.run(self.load(), self.bcs):
            yield float(now), solution, evolution.budget(self._names)
