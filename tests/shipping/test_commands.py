"""The commands' results, from main() in this process."""

import json

import numpy as np
import pytest
from matplotlib.image import imread

import vemx
from vemx.cli import main

PLACES = [(x, y) for x in np.linspace(0.1, 0.9, 6) for y in np.linspace(0.1, 0.9, 6)]
#: Three squares; the third touches the second through vertices of its own.
CRACKED = """OFF
10 3 0
0 0 0\n1 0 0\n2 0 0\n0 1 0\n1 1 0\n2 1 0\n2 0 0\n3 0 0\n3 1 0\n2 1 0
4 0 1 4 3\n4 1 2 5 4\n4 6 7 8 9
"""


def green(p, q):
    """Green's function of the unit square as a sine series in x, for points of different y."""
    k = np.pi * np.arange(1, 1001)
    low, high = sorted([p[1], q[1]])
    across = np.expm1(-2 * k * low) * np.expm1(-2 * k * (1 - high)) / -np.expm1(-2 * k)
    across *= np.exp(k * (low - high)) / (2 * k)
    return 2 * np.sum(np.sin(k * p[0]) * np.sin(k * q[0]) * across)


def mode(x, y):
    return np.sin(np.pi * x) * np.sin(np.pi * y)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, comm):
    """A mesh, and the exact readings of the source sin(pi x) sin(pi y)."""
    monkeypatch.chdir(tmp_path)
    vemx.write("square.off", vemx.create_unit_square(comm, 12, 12))
    rows = [(x, y, mode(x, y) / (2 * np.pi**2)) for x, y in PLACES]
    np.savetxt("readings.csv", rows, delimiter=",", header="x,y,value")
    (tmp_path / "cracked.off").write_text(CRACKED)
    return tmp_path


@pytest.fixture
def run(capfd):
    """The JSON object of a command that succeeds, with no warning or with the one named."""

    def run(command, warning=None):
        status = main([*command.split(), "--json"])
        out, err = capfd.readouterr()
        assert status == 0, err
        assert len(err.splitlines()) == (warning is not None), err
        assert warning is None or (err.startswith("vemx: warning: ") and warning in err)
        return json.loads(out)

    return run


@pytest.fixture
def refused(capfd, files):
    """The status and the one line of a command that fails, and changes no file."""

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in files.rglob("*")}

    def refused(command):
        before = contents()
        status = main(command.split())
        out, err = capfd.readouterr()
        assert out == "" and len(err.splitlines()) == 1 and ": error: " in err, err
        assert contents() == before
        return status, err

    return refused


def test_uniform_source_gives_the_torsion_function(run):
    report = run("solve square.off --source -2e0 --degree 3 --probe 0.5 0.5 --probe 0 0.3")
    m, n = np.meshgrid(*2 * [np.arange(1.0, 400, 2)])
    terms = 16 / (np.pi**4 * m * n * (m**2 + n**2))
    centre, integral = np.sum(terms * mode(m / 2, n / 2)), np.sum(terms * 4 / (np.pi**2 * m * n))
    assert report["probes"] == pytest.approx([-2 * centre, 0], abs=1e-6)
    assert report["integral"] == pytest.approx(-2 * integral, rel=1e-4)
    assert (report["cells"], report["dofs"]) == (144, 13**2 + 2 * 312 + 3 * 144)


def test_points_with_strengths_give_greens_functions_in_the_order_of_the_probes(run):
    report = run(
        "solve --point .3 .2 --strength 2 --point .6 .3 --strength -5e-1 square.off "
        "--probe 0.7 0.8 --probe 0.2 0.7"
    )
    exact = [2 * green((0.3, 0.2), q) - green((0.6, 0.3), q) / 2 for q in [(0.7, 0.8), (0.2, 0.7)]]
    assert report["probes"] == pytest.approx(exact, rel=1e-3)


def test_adapting_resolves_greens_function_beside_the_point(run):
    command = "solve square.off --point 0.43 0.44 --probe 0.432 0.45"
    exact = [green((0.43, 0.44), (0.432, 0.45))]
    plain, adapted = run(command), run(f"{command} --adapt 3e3")
    assert plain["dofs"] < adapted["dofs"] <= 3000 and adapted["refinements"] > 3
    assert adapted["probes"] == pytest.approx(exact, rel=1e-3)
    assert plain["probes"] != pytest.approx(exact, rel=1e-2)


def test_negative_coordinates_with_exponents(run, comm):
    vemx.write("shifted.off", vemx.create_rectangle(comm, [(-1, -1), (0, 0)], (12, 12)))
    report = run("solve shifted.off --point -7e-1 -.8 --probe -3E-1 -0.2")
    assert report["probes"] == pytest.approx([green((0.3, 0.2), (0.7, 0.8))], rel=1e-3)


def test_no_load_gives_zero_and_a_warning(run):
    assert run("solve square.off --probe .5 .5", "no load")["probes"] == [0]


def test_text_report_shows_the_probes(run, capfd):
    command = "solve square.off --source 1 --probe 0.5 0.25"
    (value,) = run(command)["probes"]
    assert main(command.split()) == 0
    (line,) = [line for line in capfd.readouterr().out.splitlines() if "u(0.5, 0.25)" in line]
    assert float(line.split()[-1]) == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "dofs", "rule"),
    [
        ("--noise 2e-5", 13**2, "discrepancy"),
        ("--alpha 1e-9 --nonnegative", 13**2, None),
        ("--alpha 1e-9 --source-degree 2", 13**2 + 312 + 144, None),
        ("--alpha 1e-9 --smoothness 0 --source-degree 1", 3 * 144, None),
        ("--alpha gcv --smoothness 2", 3 * 13**2 + 312, "gcv"),
    ],
)
def test_invert_recovers_an_eigenfunction(run, options, dofs, rule):
    report = run(f"invert square.off readings.csv --probe .5 .5 --probe .3 .6 {options}")
    # Between so few sensors, the source is determined only roughly.
    assert report["probes"] == pytest.approx([1, mode(0.3, 0.6)], rel=0.06)
    assert (report["source_dofs"], report["rule"], report["sensors"]) == (dofs, rule, 36)
    assert report["predicted"] == pytest.approx(
        mode(*np.transpose(PLACES)) / 2 / np.pi**2, abs=1e-4
    )


def test_nonnegative_binds(run, files):
    (files / "signs.csv").write_text("0.25,0.5,0.01\n0.75,0.5,-0.01\n")
    command = "invert square.off signs.csv --alpha 1e-6 --smoothness 0 --probe .76 .51"
    assert run(command)["probes"][0] < -0.1
    assert run(f"{command} --nonnegative", "negative in places")["probes"] == pytest.approx(
        [0], abs=1e-12
    )


def test_misfit_equals_the_tables_noise_unless_overridden(run, files):
    (files / "sigma.csv").write_text("x,y,value,sigma\n.3,.3,1,.01\n.6,.7,2,.01\n")
    assert run("invert square.off sigma.csv")["misfit"] == pytest.approx(0.01)
    report = run("invert square.off sigma.csv --noise 0.05", "takes the place")
    assert report["misfit"] == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("table", "advice", "mend"),
    [
        ("x,y,lead,zinc\n.5,.5,7,1.25\n", "--value HEADING", "--value zinc"),
        (
            "1,.5,.5,1.25\n2,.4,.5,1.25\n",
            "--columns name,x,y,value",
            "--columns _,x,y,value",
        ),
        ("u,v,lead\n.5,.5,1.25\n", "--x HEADING and --y HEADING", "--x u --y v"),
        ("x;y;value\n5e-1;5e-1;1,250\n", "--decimal ','", "--decimal ,"),
    ],
)
def test_doubtful_table_names_the_option_that_settles_it(run, refused, files, table, advice, mend):
    (files / "table.csv").write_text(table)
    command = "invert square.off table.csv --alpha 1e-10"
    assert advice in refused(command)[1]
    assert run(f"{command} {mend}")["predicted"][0] == pytest.approx(1.25, rel=1e-5)


def test_weld_decides_whether_a_cut_is_boundary(run):
    command = "solve cracked.off --source 1 --probe 2 0.5 --probe 1 0.5"
    cut = run(command, "Pass --weld to join the cells, or --no-weld")["probes"]
    assert cut[0] == pytest.approx(0, abs=1e-14) and cut[1] > 0.05
    assert run(f"{command} --no-weld")["probes"] == cut
    joined = run(f"{command} --weld", "cracked.off")["probes"]
    assert joined[0] == pytest.approx(joined[1])  # By symmetry.


def test_gaps_are_left_out_of_a_table(run, files):
    rows = "x,y,value\n0.3,0.3,0.02\n0.6,0.4,0.03\n"
    (files / "whole.csv").write_text(rows)
    (files / "gaps.csv").write_text(f"{rows}0.5,0.7,-999.25\n0.2,0.7,1e31\n")
    whole = run("invert square.off whole.csv --alpha 1e-6")
    found = run("invert square.off gaps.csv --alpha 1e-6 --gaps -999.25,1e31", "line 4, line 5")
    assert found["misfit"] == pytest.approx(whole["misfit"])


def test_the_array_of_the_tags_can_be_named(run, files):
    (files / "zones.vtk").write_text(
        "# vtk DataFile Version 3.0\nzones\nASCII\nDATASET POLYDATA\nPOINTS 4 double\n"
        "0 0 0 1 0 0 1 1 0 0 1 0\nPOLYGONS 2 8\n3 0 1 2\n3 0 2 3\n"
        "CELL_DATA 2\nSCALARS stratum int\nLOOKUP_TABLE default\n4 6\n"
    )
    run("mesh info zones.vtk", "--tags")
    assert [row["tag"] for row in run("mesh info zones.vtk --tags stratum")["cell_tags"]] == [4, 6]


def test_outputs_hold_the_fields_and_a_picture(run, files):
    run("invert square.off readings.csv --noise 1e-4 -o new/f.vtu --plot new/f.PNG")
    assert sorted(path.name for path in (files / "new").iterdir()) == ["f.PNG", "f.vtu"]
    content = (files / "new/f.vtu").read_bytes()
    assert b'Name="source"' in content and b'Name="state"' in content
    assert len(np.unique(imread("new/f.PNG")[..., 0])) > 100
    run("solve square.off --source 1 -o u.vtu --resolved")
    assert b'Name="polygon"' in (files / "u.vtu").read_bytes()


def test_info_of_a_grid(run):
    report = run("mesh info square.off")
    assert (report["cells"], report["vertices"], report["edges"]) == (144, 169, 312)
    assert [report["area"], report["hmax"]] == pytest.approx([1, np.sqrt(2) / 12])
    assert report["bounds"] == [0, 0, 1, 1] and report["facet_tags"] == []


def test_convert_keeps_cells_and_counts_tags(run, comm):
    mesh = vemx.create_unit_square(comm, 4, 3)
    mesh.cell_tags = vemx.mark_cells(mesh, {7: lambda x: x[0] < 0.25})
    vemx.write("tagged.vtu", mesh)
    report = run("mesh convert tagged.vtu plain.off", "without the cell tags")
    assert report["cell_tags"] == [{"tag": 7, "names": [], "count": 3}]
    sides = {tag["names"][0]: tag["count"] for tag in report["facet_tags"]}
    assert sides == {"left": 3, "right": 3, "bottom": 4, "top": 4}
    assert vemx.read_mesh("plain.off").centroids() == pytest.approx(mesh.centroids())


def test_voronoi_passes_on_its_options(run, comm):
    run("mesh voronoi 3e1 cells.off --seed 4 --lloyd 2")
    expected = vemx.create_voronoi(comm, 30, seed=4, lloyd=2)
    assert vemx.read_mesh("cells.off").centroids() == pytest.approx(expected.centroids())


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("", "{solve,invert,locate,mesh}"),
        ("mesh", "{info,convert,voronoi}"),
        ("solve square.off --point 0.5", "--point: expected 2"),
        ("solve square.off --point 0,5 0,5", "decimals with a point"),
        ("solve square.off --source -inf", "not a finite number"),
        ("solve square.off --degree 1.5", "whole number from 1"),
        ("solve square.off --point .1 .1 --point .2 .2 --strength 1", "one strength for each"),
        ("solve square.off --resolved", "needs -o"),
        ("solve square.off --output=", "name is empty"),
        ("invert square.off readings.csv --source 2", "--source 2. See 'vemx invert --help'"),
        ("invert square.off readings.csv --noise -1e-3", "must be positive"),
        ("invert square.off readings.csv --alpha best", "discrepancy, gcv, lcurve"),
        ("invert square.off readings.csv --columns x,x,y,value", "once each"),
        ("invert square.off readings.csv --smoothness 2 --source-degree 2", "at least 3"),
        ("invert square.off readings.csv --smoothness 2 --nonnegative", "--smoothness 0 or 1"),
        ("mesh voronoi 0 out.off", "from 1 up"),
    ],
)
def test_bad_arguments(refused, command, words):
    status, message = refused(command)
    assert status == 2 and words in message


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve absent.off", "absent.off: No such file"),
        ("solve readings.csv", "readings.csv: "),
        ("solve square.off --point 2 0.5 -o u.vtu", "--point: Point 0 at (2, 0.5) lies outside"),
        ("solve square.off --probe 0.5 -1 -o u.vtu", "--probe: Point 0 at (0.5, -1) lies outside"),
        ("solve square.off --degree 40", "--degree: The degree 40 is above"),
        ("invert square.off square.off", "square.off: "),
        ("invert square.off readings.csv --alpha discrepancy", "needs --noise"),
        ("invert square.off readings.csv --noise 5 -o f.vtu", "a number as --alpha"),
        ("solve square.off --source 1 --adapt 10", "more than --adapt 10."),
        ("mesh convert square.off ./square.off", "also an input"),
        # The mesh is absent, so these are refused before it is read.
        ("solve absent.off -o u.off", "suffix must be .vtu or .pvtu or .h5."),
        ("solve absent.off --plot u", "suffix must be .png"),
        ("solve absent.off -o .", "is a folder"),
        ("solve absent.off -o square.off/u.vtu", "square.off is not a folder"),
        pytest.param(f"solve absent.off -o {'u' * 300}.vtu", "too long", id="long name"),
        ("mesh convert absent.off out.msh", ".h5 or .off"),
    ],
)
def test_bad_input(refused, command, words):
    status, message = refused(command)
    assert status == 1 and words in message


def test_a_file_name_that_looks_like_a_keyword_is_shown_as_it_is(refused, files):
    (files / "weld=True.off").touch()
    assert "weld=True.off: The file is empty" in refused("mesh info weld=True.off")[1]


def test_input_is_recognised_behind_a_link(refused, files):
    (files / "link.png").symlink_to("readings.csv")
    assert "also an input" in refused("invert square.off readings.csv --plot link.png")[1]


def test_failure_to_draw_leaves_no_file(refused, monkeypatch):
    def fail(*args, **kwargs):
        raise MemoryError

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    assert "Out of memory" in refused("solve square.off --source 1 -o u.vtu --plot u.png")[1]


def test_what_petsc_prints_stays_out_of_stdout(capfd):
    from petsc4py import PETSc

    options = PETSc.Options()
    options["vemx_ksp_converged_reason"] = None
    try:
        assert main(["solve", "square.off", "--source", "1", "--json"]) == 0
    finally:
        del options["vemx_ksp_converged_reason"]
    out, err = capfd.readouterr()
    assert json.loads(out)["cells"] == 144 and "converged" in err


def test_progress_names_the_stages_and_erases_itself(capfd):
    assert main(["solve", "square.off", "--source", "1", "--json", "--progress"]) == 0
    out, err = capfd.readouterr()
    assert "reading square.off" in err and f"solving for {json.loads(out)['dofs']} dofs" in err
    assert "\n" not in err and err.endswith(" \r")
