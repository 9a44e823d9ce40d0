"""``vemx solve`` and ``vemx invert`` on polyhedra."""

import json
import shlex
from itertools import product

import numpy as np
import pytest

import vemx
from vemx.cli import main
from vemx.cli.arguments import parse


def mode(x, y, z):
    return np.sin(np.pi * x) * np.sin(np.pi * y) * np.sin(np.pi * z)


def green(p, q):
    """Green's function of the unit cube as a sine series in x and y, for points of different z."""
    m, n = np.pi * np.mgrid[1:40, 1:40]
    k, (low, high) = np.hypot(m, n), sorted([p[2], q[2]])
    across = np.sinh(k * low) * np.sinh(k * (1 - high)) / (k * np.sinh(k))
    return 4 * np.sum(
        np.sin(m * p[0]) * np.sin(m * q[0]) * np.sin(n * p[1]) * np.sin(n * q[1]) * across
    )


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch, comm):
    monkeypatch.chdir(tmp_path)
    vemx.write("cube.vtu", vemx.create_unit_cube(comm, 6, 6, 6))
    vemx.write("square.off", vemx.create_unit_square(comm, 2, 2))
    places = product([0.2, 0.4, 0.6, 0.8], repeat=3)
    rows = [(x, y, -z, mode(x, y, z) / (3 * np.pi**2)) for x, y, z in places]
    np.savetxt("readings.csv", rows, delimiter=",", header="x,y,depth,value")


def test_solve_finds_greens_function(capfd):
    command = "solve --point .4 .45 .3 cube.vtu --strength 2 --probe .6 .5 7e-1 -o u.vtu --json"
    assert main(command.split()) == 0
    expected = 2 * green((0.4, 0.45, 0.3), (0.6, 0.5, 0.7))
    assert json.loads(capfd.readouterr().out)["probes"] == pytest.approx([expected], rel=0.03)
    assert vemx.read_mesh("u.vtu").volume == pytest.approx(1)


def test_invert_finds_a_mode(capfd, tmp_path):
    command = "invert cube.vtu readings.csv --z=-depth --noise 1e-4 --probe .5 .5 .5 --plot f.png"
    assert main([*command.split(), "--source-degree", "2"]) == 0
    label, value = next(
        line.rsplit(maxsplit=1) for line in capfd.readouterr().out.splitlines() if "source(" in line
    )
    assert (label, float(value)) == ("source(0.5, 0.5, 0.5)", pytest.approx(1, abs=0.15))
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("solve cube.vtu --point .5 .5", "Write --point X Y Z."),
        ("solve square.off --probe .5 .5 .5", "Write --probe X Y."),
        ("invert cube.vtu readings.csv", "--z"),
        ("invert square.off readings.csv --columns x,y,z,value", "Leave z out"),
    ],
)
def test_coordinates_must_suit_the_mesh(capfd, command, advice):
    assert main(command.split()) == 1
    assert advice in capfd.readouterr().err


def test_a_number_after_two_coordinates_is_z_unless_it_must_be_the_mesh():
    args = parse(shlex.split("solve --point 1 2 -3e-1 --probe 4 5 6 7"))
    assert (args.point, args.probe, args.mesh) == ([[1, 2, -0.3]], [[4, 5, 6]], "7")
    args = parse(shlex.split("solve --point 1 2 3"))
    assert (args.point, args.mesh) == ([[1, 2]], "3")
