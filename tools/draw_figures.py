"""Draw the pictures of the manual's topics into docs/images.

Run it as ``./run python tools/draw_figures.py [NAME ...]``, on one rank. A picture that shows a
page's example runs that page's own code, so the two cannot drift apart.
"""

import io
import re
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import ufl
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from mpi4py import MPI
from PIL import Image
from ufl import dx, grad, inner

import vemx

DOCS = Path(__file__).resolve().parents[1] / "docs"
COMM = MPI.COMM_SELF
HEXAGON = np.array([(0, 0), (1, -0.1), (1.45, 0.55), (0.95, 0.7), (0.7, 1.25), (-0.2, 0.8)])
BLUE, ORANGE, GREEN, PALE = "#1f5fa8", "#d9730d", "#2e8540", "#e8eff7"


def panels(titles: list[str], height: float = 3.0, **options: Any) -> tuple[Figure, Any]:
    """A row of titled Axes without ticks."""
    figure, axes = plt.subplots(
        1, len(titles), figsize=(9, height), layout="constrained", subplot_kw=options
    )
    for ax, title in zip(axes, titles, strict=True):
        ax.set_label(title)  # vemx.plot sets a title of its own, which `save` replaces with this.
        ax.set_axis_off()
    return figure, axes


def one_cell(corners: Any, degree: int) -> vemx.FunctionSpace:
    """The space on a mesh of one polygon."""
    mesh = vemx.create_mesh(COMM, [list(range(len(corners)))], corners)
    return vemx.functionspace(mesh, ("VEM", degree))


def outline(ax: Any, corners: Any) -> None:
    """Fill a polygon."""
    ax.fill(*np.transpose(corners), facecolor=PALE, edgecolor="black")
    ax.set_aspect("equal")


def page(name: str, until: str) -> dict[str, Any]:
    """The variables of a page, after its first block of code that holds the text ``until``."""
    names: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("demos").symlink_to(DOCS.parent / "demos")
        for code in re.findall(r"```python\n(.*?)```", (DOCS / name).read_text(), re.DOTALL):
            exec(code, names)
            if until in code:
                return names
    raise ValueError(f"No code of {name} holds {until!r}.")


def dofs() -> Figure:
    """The dofs of one cell for the degrees 1 to 3."""
    spaces = [one_cell(HEXAGON, k) for k in (1, 2, 3)]
    figure, axes = panels([f"k = {k}: {V.dim} dofs" for k, V in enumerate(spaces, 1)])
    for k, (ax, V) in enumerate(zip(axes, spaces, strict=True), 1):
        # The dofs of the functions x and y are the coordinates of the nodes.
        cell, coordinates = V.local(0), [vemx.Function(V), vemx.Function(V)]
        for axis, function in enumerate(coordinates):
            function.interpolate(ufl.SpatialCoordinate(V.mesh)[axis])
        nodes = np.array([function.x.array[cell.dofs] for function in coordinates])
        corners, moments = len(HEXAGON), V.dim - k * len(HEXAGON)
        row = cell.centroid[0] + 0.15 * (np.arange(moments) - (moments - 1) / 2)
        outline(ax, HEXAGON)
        ax.plot(*nodes[:, :corners], "o", color=BLUE, ms=9, label="value at a vertex")
        ax.plot(*nodes[:, corners : k * corners], "s", color=ORANGE, label="value on an edge")
        ax.plot(row, [cell.centroid[1]] * moments, "^", color=GREEN, ms=10, label="moment")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def virtual_function(hat: vemx.Function, fine: vemx.Mesh) -> vemx.Function:
    """Solve for the inside of a function of degree 1, on a fine mesh of its only cell.

    Its Laplacian is the linear polynomial that gives it the moments of its projection.
    """
    V = vemx.functionspace(fine, ("VEM", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(fine)
    companion, linears = vemx.Function(V), (1, x[0], x[1])
    companion.interpolate(vemx.Companion(hat.function_space)(hat))

    def solve(load: Any, boundary: Any) -> vemx.Function:
        bc = vemx.dirichletbc(boundary, vemx.boundary_dofs(V), V)
        return vemx.LinearProblem(inner(grad(u), grad(v)) * dx, load, bcs=[bc]).solve()

    result, bubbles = solve(0, companion), [solve(p * v * dx, 0.0) for p in linears]
    moments = [[vemx.assemble(bubble * p * dx) for bubble in bubbles] for p in linears]
    missing = [vemx.assemble((companion - result) * p * dx) for p in linears]
    result.x.array[:] += np.linalg.solve(moments, missing) @ [b.x.array for b in bubbles]
    return result


def projection() -> Figure:
    """A basis function, its projection and its companion, as surfaces over their cell."""
    hat = vemx.Function(one_cell(HEXAGON, 1))
    cell = hat.function_space.local(0)
    hat.x.array[cell.dofs[4]] = 1
    steps = [(i, j, 16 - i - j) for i in range(17) for j in range(17 - i)]
    weights = np.array(steps) / 16
    points = (weights @ cell.triangles).reshape(-1, 2)
    small = Triangulation(*weights[:, :2].T).triangles
    triangles = np.concatenate([small + i * len(steps) for i in range(len(cell.triangles))])
    with warnings.catch_warnings(action="ignore", category=vemx.VemxWarning):
        fine = vemx.create_mesh(COMM, triangles, points, weld=True)
    probe = vemx.Points(points)
    heights = probe(virtual_function(hat, fine)), probe(vemx.project(hat)), probe(hat)

    titles = ["the virtual function $v$", r"its projection $\Pi v$", "its companion $Jv$"]
    figure, axes = panels(titles, projection="3d", computed_zorder=False)
    ring, values = [*range(len(HEXAGON)), 0], hat.x.array[cell.dofs]
    colours = {"cmap": "viridis", "vmin": -0.3, "vmax": 1, "lw": 0}
    for ax, z in zip(axes, heights, strict=True):
        ax.plot(*HEXAGON[ring].T, 0, color="grey", lw=0.8, zorder=0)
        ax.plot_trisurf(*points.T, z, triangles=triangles, antialiased=False, **colours)
        ax.plot(*HEXAGON[ring].T, values[ring], "o-", color="black", lw=1, ms=4, zorder=3)
        ax.set(zlim=(-0.2, 1))
        ax.set_box_aspect((1.65, 1.35, 1.1), zoom=1.3)
        ax.view_init(24, -70)
    for corner in HEXAGON:
        spoke = np.linspace(cell.centre, corner, 20)
        axes[2].plot(*spoke.T, vemx.Points(spoke)(hat), color="white", lw=0.8, zorder=2.5)
    return figure


def fans() -> Figure:
    """The triangles into which three kinds of cell are cut."""
    cells = {
        "a fan about the centroid": HEXAGON,
        "a fan about another centre": [(0, 0), (3, 0), (3, 0.7), (0.7, 0.7), (0.7, 3), (0, 3)],
        "not star-shaped: no fan": [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)],
    }
    figure, axes = panels(list(cells), 2.6)
    for ax, corners in zip(axes, cells.values(), strict=True):
        cell = one_cell(corners, 1).local(0)
        outline(ax, corners)
        for triangle in cell.triangles:
            ax.fill(*triangle.T, fill=False, edgecolor=BLUE, lw=0.7)
        if cell.centre is not None:
            ax.plot(*cell.centre, "o", color=ORANGE)
    return figure


def stabilisation() -> Figure:
    """Poisson's equation with a stabilisation that is missing, right and too large."""
    solve = page("vem.md", "def solve")["solve"]
    choices = {"no stabilisation": None, "the default": "scaled", "100 times the default": 100.0}
    figure, axes = panels(list(choices), 2.7)
    for ax, choice in zip(axes, choices.values(), strict=True):
        uh = solve(choice)
        vemx.plot(vemx.Companion(uh.function_space)(uh), ax, vmin=0, vmax=1, colorbar=ax is axes[2])
    return figure


def upwinding() -> Figure:
    """A boundary layer that the mesh does not resolve."""
    names = page("stabilisation.md", "upwind=True")
    with warnings.catch_warnings(action="ignore", category=vemx.VemxWarning):
        plain = vemx.LinearProblem(names["a"], names["v"] * dx, bcs=[names["ends"]]).solve()
    figure, axes = panels(["the default, which warns", "upwind=True"], 3.6)
    for ax, uh in zip(axes, (plain, names["uh"]), strict=True):
        vemx.plot(uh, ax, vmin=0, vmax=1.2, edges=False, colorbar=ax is axes[1])
    return figure


def modes() -> Figure:
    """The lowest modes of a square drum."""
    names = page("eigenvalues.md", "modes")
    figure, axes = panels([f"λ = {value / np.pi**2:.2f} π²" for value in names["values"]], 2.5)
    for ax, mode in zip(axes, names["modes"], strict=True):
        vemx.plot(mode, ax, cmap="RdBu_r", vmin=-2.2, vmax=2.2, colorbar=False)
    return figure


def cavity() -> Figure:
    """The flow in a cavity with a moving lid."""
    names = page("flow.md", "lid = ")
    figure, axes = panels(["velocity", "pressure"], 3.6)
    vemx.plot(names["uh"], axes[0], arrows=True, cmap="YlGnBu", vmin=0, vmax=1)
    vemx.plot(names["ph"], axes[1], cmap="RdBu_r", vmin=-0.15, vmax=0.15)
    return figure


def adapted() -> Figure:
    """A mesh before and after its adaptation to a point load."""
    names = page("adaptivity.md", "vemx.adapt")
    solution = names["step"].solution
    figure, axes = panels(["the first mesh", "the last mesh and its solution"], 3.6)
    vemx.plot(names["mesh"], axes[0], points=[(0.43, 0.44)])
    vemx.plot(solution, axes[1], cmap="YlOrRd", vmax=0.6)
    return figure


def meshes(by_title: dict[str, vemx.Mesh], height: float) -> Figure:
    """A row of meshes."""
    figure, axes = panels(list(by_title), height)
    for ax, mesh in zip(axes, by_title.values(), strict=True):
        vemx.plot(mesh, ax)
        if legend := ax.get_legend():
            legend.remove()
    return figure


def cell_types() -> Figure:
    """The patterns that fill a rectangle."""
    kinds = ("quadrilateral", "triangle", "hexagon", "nonconvex", "distorted")
    return meshes({kind: vemx.create_unit_square(COMM, 5, 5, kind) for kind in kinds}, 2.1)


def voronoi_meshes() -> Figure:
    """Voronoi meshes of an outline, of a map, and with a given size."""
    names = page("making-meshes.md", "radial = ")
    return meshes({name: names[name] for name in ("holed", "mapped", "radial")}, 2.6)


def refined_meshes() -> Figure:
    """The results of refining and of agglomerating."""
    names = page("making-meshes.md", "coarse = ")
    return meshes({name: names[name] for name in ("uniform", "local", "coarse")}, 3.2)


def head() -> Figure:
    """A plot with contours, arrows, lines and points."""
    return page("output.md", "contours=")["ax"].figure


def point_sources() -> Figure:
    """Two sources that are found from very noisy readings, beside their true places."""
    names, places = page("point-sources.md", "leak = "), np.array([(0.3, 0.6), (0.7, 0.3)])
    a, bcs, sensors = names["a"], names["bcs"], names["sensors"]
    state = vemx.LinearProblem(a, vemx.Points(places).as_source([2.0, 1.5]), bcs=bcs).solve()
    readings = sensors(state) + names["rng"].normal(0, 0.03, len(sensors))
    result = vemx.PointSourceProblem(a, sensors, bcs=bcs).solve(readings, noise=0.03)
    ax = result.plot(edges=False)
    ax.plot(*places.T, "k.", label="true place")
    ax.legend()
    return ax.figure


def save(figure: Figure, name: str) -> None:
    """Write a PNG file with a palette, which makes it several times smaller."""
    for ax in figure.axes:
        if not ax.axison:
            ax.set_title(ax.get_label())
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=100, bbox_inches="tight")
    picture = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT)
    picture.save(DOCS / "images" / f"{name}.png", optimize=True)


FIGURES = (
    dofs,
    projection,
    fans,
    stabilisation,
    upwinding,
    modes,
    cavity,
    adapted,
    cell_types,
    voronoi_meshes,
    refined_meshes,
    head,
    point_sources,
)

if __name__ == "__main__":
    by_name = {draw.__name__: draw for draw in FIGURES}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"There is no picture {', '.join(unknown)}. Choose from {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        save(by_name[name](), name)
