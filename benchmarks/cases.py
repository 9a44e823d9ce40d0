"""The measurements of vemx. Each runs in a process of its own, after a small one as a warm-up."""

import gc
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

import vemx
from benchmarks.model import AMG, comm, create, exact, honeycomb, poisson, source, timed, typical
from benchmarks.probes import load_mesh, peak_megabytes, resident_megabytes, serve
from vemx.forms.assemblers import MatrixAssembler, VectorAssembler
from vemx.forms.discretisation import read_bilinear, read_linear

CUBE = [(0, 0, 0), (1, 1, 1)]


def _warm_up(work: Any, dim: int = 2, cells: int = 144) -> None:
    """Load the compiled kernels. `startup` measures what that costs."""
    if dim == 2:
        work(honeycomb(cells).arrays())
    else:
        work(vemx.create_voronoi(comm, 300, CUBE, lloyd=2).arrays())
    gc.collect()


def _on_root(mesh: str) -> tuple[Any, Any, Any]:
    return load_mesh(mesh) if comm.rank == 0 else (None, None, None)


def voronoi(cells: int, path: str, dim: int = 2) -> None:
    """Save a Lloyd-relaxed Voronoi mesh."""
    np.savez(path, *vemx.create_voronoi(comm, cells, CUBE if dim == 3 else None).arrays())


def assembly(mesh: str, k: int, variable: bool) -> dict[str, float]:
    """From arrays to the matrix and the load, with boundary conditions."""

    def work(arrays: Any) -> Any:
        a, L, bcs = poisson(create(arrays), k, variable)
        return vemx.assemble_system(a, L, bcs)

    arrays = load_mesh(mesh)
    _warm_up(work, arrays[1].shape[1], 1600)  # Fewer cells would leave some kernels to NumPy.
    return {"seconds": timed(lambda: work(arrays))[0], "megabytes": peak_megabytes()}


def error(mesh: str, k: int, variable: bool, stabilization: str = "scaled") -> float:
    """The error of the projected gradient in L2, which is what the peer calls its H1 error."""
    made = create(load_mesh(mesh))
    a, L, bcs = poisson(made, k, variable)
    a = vemx.form(a, stabilization=stabilization)
    difference = ufl.grad(vemx.LinearProblem(a, L, bcs=bcs).solve() - exact(made))
    return float(np.sqrt(vemx.assemble(difference**2 * ufl.dx(degree=2 * k + 2))))


def reassembly(mesh: str, k: int, repeats: int) -> dict[str, float]:
    """Refilling a matrix as ``LinearProblem.solve`` does, and one of P_k with as many dofs."""

    def form(V: Any) -> tuple[Any, Any]:
        u, v, scale = ufl.TrialFunction(V), ufl.TestFunction(V), dolfinx.fem.Constant(V.mesh, 1.0)
        x, y = ufl.SpatialCoordinate(V.mesh)
        return (1 + scale * (x * x + y * y)) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, scale

    V = vemx.functionspace(create(load_mesh(mesh)), ("VEM", k))
    side = round(np.sqrt(V.dim) / k)
    W = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_square(comm, side, side), ("P", k))
    (a, scale), compiled = form(V), dolfinx.fem.form(form(W)[0])
    assembler, A = MatrixAssembler(read_bilinear(a)), dolfinx.fem.petsc.create_matrix(compiled)

    def virtual() -> None:
        scale.value += 1
        assembler.assemble()

    def native() -> None:
        A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(A, compiled).assemble()

    times = [(timed(virtual)[0], timed(native)[0]) for _ in range(repeats + 2)]
    return dict(zip(("vemx", "native"), np.median(times[2:], axis=0), strict=True))


def multigrid(mesh: str, k: int) -> dict[str, float]:
    """Assembly and a solve by CG with BoomerAMG, on a mesh from rank 0's arrays."""

    def solve(made: Any) -> int:
        a, L, bcs = poisson(made, k)
        problem = vemx.LinearProblem(a, L, bcs=bcs, petsc_options=AMG)
        problem.solve()
        return problem.solver.getIterationNumber()

    _warm_up(lambda arrays: solve(create(arrays)))
    made = create(_on_root(mesh))
    seconds, iterations = timed(lambda: solve(made))
    memory = comm.allreduce(peak_megabytes(), max)
    return {"seconds": seconds, "iterations": iterations, "megabytes": memory}


def solid(cells: int) -> dict[str, float]:
    """Voronoi cells in the cube at k = 1, from making the mesh to the solution, with no option."""

    def solve(count: int) -> None:
        a, L, bcs = poisson(vemx.create_voronoi(comm, count, CUBE), 1)
        vemx.LinearProblem(a, L, bcs=bcs).solve()

    solve(300)
    seconds = timed(lambda: solve(cells))[0]
    return {"seconds": seconds / cells, "megabytes": comm.allreduce(peak_megabytes())}


def points(mesh: str, k: int) -> dict[str, float]:
    """As many random point loads as there are cells, against the mesh and the matrix."""
    result: dict[str, float] = {}

    def work(arrays: Any) -> None:
        def matrix() -> Any:
            a = poisson(create(arrays), k)[0]
            return a.arguments()[0].ufl_function_space(), vemx.assemble(a)

        result["matrix"], (V, _) = timed(matrix)
        places = np.random.default_rng(0).random((V.mesh.num_cells, 2))
        uh = vemx.Function(V)
        result["loads"] = timed(lambda: vemx.assemble(vemx.Points(places).as_source(), space=V))[0]
        result["sensors"] = timed(lambda: vemx.Points(places)(uh))[0]

    _warm_up(work)
    work(load_mesh(mesh))
    return result


def companion(mesh: str, k: int, repeats: int) -> dict[str, float]:
    """The load f v and the load f J(v): the first assembly on a space, and any later one."""
    result: dict[str, float] = {}

    def work(arrays: Any) -> None:
        for name in ("Pi", "J"):
            V = vemx.functionspace(create(arrays), ("VEM", k))

            def first(V: Any = V, name: str = name) -> VectorAssembler:
                v = ufl.TestFunction(V)
                v = vemx.Companion(V)(v) if name == "J" else v
                load = VectorAssembler(read_linear(source(V.mesh, False)[1] * v * ufl.dx, V))
                load.assemble()
                return load

            result[f"first {name}"], load = timed(first)
            result[name] = typical(load.assemble, repeats)

    # Above 2,048 cells the rules are the same, so FFCx compiles the same form.
    work(honeycomb(2500).arrays())
    work(load_mesh(mesh))
    return result


def loop(solves: int) -> dict[str, float]:
    """The growth of memory after the first tenth of many solves, each with a new coefficient."""
    mesh = vemx.create_voronoi(comm, 400)
    a, L, bcs = poisson(mesh, 2)
    scale = dolfinx.fem.Constant(mesh, 1.0)
    kept = vemx.LinearProblem(scale * a, L, bcs=bcs)

    def anew() -> None:
        a, L, bcs = poisson(mesh, 2)
        load = L + vemx.Points([(0.3, 0.4)]).as_source()
        vemx.LinearProblem(float(scale.value) * a, load, bcs=bcs).solve()

    result = {}
    for name, solve in (("one problem", kept.solve), ("a new problem each time", anew)):
        for i in range(solves):
            scale.value += 1
            solve()
            if i == solves // 10:
                before = resident_megabytes()
        result[name] = resident_megabytes() - before
    return result


def inverse(mesh: str, sensors: int) -> dict[str, float]:
    """Recovering an H1 source at k = 1 with alpha by the discrepancy, against a forward solve."""
    result: dict[str, float] = {}

    def work(arrays: Any) -> None:
        rng, made = np.random.default_rng(0), create(arrays)
        places = rng.uniform(0.02, 0.98, (sensors, 2))
        values = np.sin(np.pi * places).prod(axis=1) + 0.01 * rng.standard_normal(sensors)

        def forward() -> None:
            a, L, bcs = poisson(made, 1)
            vemx.LinearProblem(a, L, bcs=bcs).solve()

        def recover() -> None:
            a, _, bcs = poisson(made, 1)
            F = vemx.functionspace(made, ("VEM", 1))
            vemx.InverseSourceProblem(a, vemx.Points(places), F, bcs=bcs).solve(values, noise=0.011)

        result["forward"] = timed(forward)[0]
        gc.collect()
        result["inverse"] = timed(recover)[0]

    _warm_up(work)
    work(load_mesh(mesh))
    return result | {"megabytes": peak_megabytes()}


def locate(dofs: int, sensors: int) -> dict[str, float]:
    """Locating a point source at k = 2 on hexagons, which have six dofs each."""
    rng, well = np.random.default_rng(0), (0.4, 0.55)
    places = rng.uniform(0.02, 0.98, (sensors, 2))

    def field(x: Any) -> Any:
        return -np.log(np.hypot(x[0] - well[0], x[1] - well[1])) / (2 * np.pi)

    def work(cells: int) -> None:
        V = vemx.functionspace(honeycomb(cells), ("VEM", 2))
        a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        bc = vemx.dirichletbc(field, vemx.boundary_dofs(V), V)
        problem = vemx.PointSourceProblem(a, vemx.Points(places), bcs=[bc])
        problem.solve(field(places.T) + 0.001 * rng.standard_normal(sensors), noise=0.001)

    work(144)
    gc.collect()
    return {"seconds": timed(lambda: work(dofs // 6))[0], "megabytes": peak_megabytes()}


if __name__ == "__main__":
    serve(globals(), speaks=comm.rank == 0)
