"""The virtual element method for FEniCSx.

The public names are imported on first use, so that ``vemx --help`` is instant.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from vemx.uncaught import abort_after_traceback

__version__ = "0.2.0"

abort_after_traceback()

_MODULES = {
    "parallel": ["VemxWarning"],
    "mesh.data": ["MeshError"],
    "mesh.core": ["Mesh", "create_mesh", "mark_cells", "mark_facets"],
    "mesh.structured": ["create_rectangle", "create_unit_square"],
    "mesh.polyhedra.structured": ["create_box", "create_unit_cube"],
    "mesh.polyhedra.extrusion": ["extrude"],
    "mesh.voronoi": ["create_voronoi"],
    "mesh.refinement": ["refine"],
    "mesh.agglomeration": ["agglomerate"],
    "mesh.quality": ["MeshQuality", "mesh_quality"],
    "space.functionspace": ["FunctionSpace", "functionspace"],
    "space.function": ["Function"],
    "space.cellwise": ["cell_function", "cell_values"],
    "space.bcs": ["DirichletBC", "boundary_dofs", "dirichletbc", "free_dofs"],
    "space.companion": ["Companion"],
    "element.family": ["Family"],
    "element.element": ["Element"],
    "element.enhanced": ["EnhancedElement"],
    "expression.projection": ["project"],
    "forms.stabilization.term": ["stabilization"],
    "forms.form": ["Form", "form"],
    "forms.assembly": ["assemble", "assemble_system"],
    "functionals.base": ["FunctionalSet"],
    "functionals.points": ["Points"],
    "functionals.lines": ["LineIntegrals"],
    "functionals.forms": ["Functionals"],
    "functionals.averages": ["Averages"],
    "forms.norms": ["errornorm"],
    "solvers.linear": ["LinearProblem"],
    "solvers.nonlinear": ["NonlinearProblem"],
    "solvers.evolution": ["Evolution"],
    "solvers.eigen": ["EigenProblem"],
    "solvers.budget": ["Budget"],
    "solvers.modes": ["rigid_motions"],
    "solvers.diagnosis": ["SolverError"],
    "inverse.points.problem": ["PointSourceProblem"],
    "inverse.points.result": ["PointSourceResult"],
    "inverse.calibration.problem": ["calibrate"],
    "inverse.calibration.result": ["Calibration"],
    "inverse.problem": ["InverseSourceProblem", "a_priori_alpha"],
    "inverse.release": ["ReleaseProblem"],
    "inverse.histories": ["ReleaseResult"],
    "inverse.result": ["InverseResult"],
    "inverse.suggestion": ["suggest_sensors"],
    "adaptivity.estimator": ["estimate"],
    "adaptivity.marking": ["mark_bulk"],
    "adaptivity.loop": ["AdaptiveStep", "adapt"],
    "convergence": ["ConvergenceTable", "convergence_table"],
    "io.sensors": ["read_sensors"],
    "io.readings": ["Readings", "Histories"],
    "io.reading": ["read_mesh"],
    "io.features": ["Features", "read_features"],
    "io.gmsh_models": ["from_gmsh"],
    "io.dolfinx_meshes": ["from_dolfinx"],
    "io.writing": ["write"],
    "io.checkpoints": ["Checkpoint", "load", "save"],
    "io.series": ["TimeSeries"],
    "plotting": ["plot"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'vemx' has no attribute {name!r}")
    if find_spec("dolfinx") is None:
        raise ModuleNotFoundError(
            "vemx needs DOLFINx, which pip cannot install. Get it with 'conda install -c "
            "conda-forge fenics-dolfinx=0.11 mpich', or use ./run in a checkout of vemx.",
            name="dolfinx",
        )
    globals()[name] = value = getattr(import_module(f"vemx.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
