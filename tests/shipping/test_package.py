"""The wheel, the citation file and the image's recipe."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

import vemx

ROOT = Path(__file__).parents[2]
OUTSIDE = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def pip(*words):
    command = [sys.executable, "-m", "pip", *words, "--quiet", "--no-deps", "--no-index"]
    subprocess.run([*command, "--no-cache-dir"], check=True, env=OUTSIDE)


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from a copy of what the image gets, as a build leaves files behind."""
    source = tmp_path_factory.mktemp("source")
    for name in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, source)
    pip("wheel", "--no-build-isolation", "--wheel-dir", source, source)
    return source / f"vemx-{vemx.__version__}-py3-none-any.whl"


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    pip("install", "--no-compile", "--target", folder, wheel)
    return folder


def outside(installed, *command):
    """Run Python with the installed package, and without the checkout."""
    env = OUTSIDE | {"PYTHONPATH": str(installed)}
    return subprocess.run(
        [sys.executable, "-P", *command], cwd=installed, env=env, capture_output=True, text=True
    )


def test_wheel_holds_the_package_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    modules = {path.relative_to(ROOT).as_posix() for path in (ROOT / "vemx").rglob("*.py")}
    assert {name for name in names if not name.endswith(".pyi")} == modules | {"vemx/py.typed"}


@pytest.mark.parametrize(
    ("command", "member", "expected"),
    [
        # This is the five-point stencil, with one unknown: 4 u = 1.
        ("solve cells.off --point .5 .5", "probes", [0.25]),
        # The discrepancy rule leaves a misfit of one standard deviation.
        ("invert cells.off readings.csv --noise .01", "predicted", [0.24]),
    ],
    ids=["solve", "invert"],
)
def test_installed_command_works_outside_the_checkout(installed, comm, command, member, expected):
    vemx.write(installed / "cells.off", vemx.create_unit_square(comm, 2, 2, "triangle"))
    (installed / "readings.csv").write_text("x,y,value\n.5,.5,.25\n")
    for cache in (ROOT / "vemx").rglob("*.nb[ic]"):  # Compiling anew would take ten seconds.
        target = installed / cache.relative_to(ROOT)
        target.parent.mkdir(exist_ok=True)
        shutil.copy(cache, target)
    done = outside(installed, *f"bin/vemx {command} --degree 1 --probe .5 .5 --json".split())
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)[member] == pytest.approx(expected)


@pytest.mark.parametrize(
    "words",
    [("bin/vemx", "solve", "cells.off"), ("-c", "from vemx import read_mesh")],
    ids=["command", "library"],
)
def test_without_dolfinx_the_error_says_how_to_get_it(installed, words):
    done = outside(installed, "-S", *words)  # -S leaves out every installed package.
    assert done.returncode == 1 and "conda-forge fenics-dolfinx" in done.stderr
    if words[0] == "bin/vemx":
        assert len(done.stderr.splitlines()) == 1


def test_citation_has_the_version_and_the_papers_authors():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == vemx.__version__
    authors = citation["preferred-citation"]["authors"]
    assert [author["family-names"] for author in authors] == ["Khot", "Nataraj", "Verma"]


def requirements():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]["formats"]
    python = f"python{project['requires-python']}"
    return [Requirement(text) for text in (python, *project["dependencies"], *extras)]


@pytest.mark.parametrize("needed", requirements(), ids=lambda needed: needed.name)
def test_image_pins_a_version_that_the_package_accepts(needed):
    packages = yaml.safe_load((ROOT / "docker/environment.yml").read_text())["dependencies"]
    conda = [re.sub("^python-(?=gmsh)|-base(?==)", "", p) for p in packages if isinstance(p, str)]
    wheels = [p for entry in packages if isinstance(entry, dict) for p in entry["pip"]]
    pins = dict(re.split("=+", pin)[:2] for pin in conda + wheels)
    assert pins[needed.name.lower()] in needed.specifier
