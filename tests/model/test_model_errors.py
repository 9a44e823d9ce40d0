"""A faulty model gets one line with the place and the mend, and changes no file."""

import json
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import vemx
from vemx.cli import main
from vemx.model.reading import read_model
from vemx.model.tables import line_of

GOOD = """[mesh]
file = "square.vtu"
[equation]
diffusion = 1
[zones.7]
source = 2
[boundaries.left]
value = 0
[output]
files = ["u.vtu"]
"""
ON_MAP = """[mesh]
map = "site.geojson"
domain = "outline"
cells = 50
[equation]
diffusion = 1
"""


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, mesh = tmp_path_factory.mktemp("model"), vemx.create_unit_square(MPI.COMM_WORLD, 2, 2)
    mesh.cell_tags = vemx.mark_cells(mesh, {7: lambda x: x[0] > 0.5, 8: lambda x: x[0] < 0.5})
    vemx.write(folder / "square.vtu", mesh)
    shutil.copy(Path(__file__).parents[2] / "demos/data/site.geojson", folder)
    return folder


@pytest.fixture
def refusal(inputs, capfd):
    def refusal(text, *options, status=1):
        (inputs / "m.toml").write_text(text)
        before = sorted(inputs.iterdir())
        assert main(["solve", str(inputs / "m.toml"), *options]) == status
        out, err = capfd.readouterr()
        (error,) = [line for line in err.splitlines() if not line.startswith("vemx: warning: ")]
        assert out == "" and sorted(inputs.iterdir()) == before
        return error

    return refusal


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("diffusion", "difusion", 4, "Did you mean 'diffusion'?"),
        ("[zones", "[zone", 5, "Did you mean 'zones'?"),
        ("source = 2", "degree = 2", 6, "belongs above the first table"),
        ("left", "Lft", 7, "Did you mean 'left'?"),
        ("zones.7", "zones.clay", 5, "Choose from '7', '8'"),
        ("[zones.7]", "[[zones]]", 5, "[zones.NAME] in single brackets"),
        ("= 2", '= "2 * x"', 6, "without quotes, units or formulas"),
        ("= 2", "= true", 6, "finite number"),
        ("= 2", "= nan", 6, "finite number"),
        ("= 2", "= 2,5", 6, "decimals with a point"),
        ("= 2", "= 2 m/d", 6, "without a unit"),
        ("= 2", "=", 6, "Give a value"),
        ("= 2", "= 2\nsource = 3", 7, "given twice"),
        ("= 1", "= [[1, 2], [2, 1]]", 4, "positive definite"),
        ("= 1", "= [1, 1, 1]", 4, "the mesh is 2D"),
        ("diffusion = 1", "", 5, "[zones.7] has no diffusion"),
        ("diffusion = 1\n[zones.7]", "[zones.7]\ndiffusion = 1", 3, "zone '8' has no diffusion"),
        ("value = 0", "flux = 1", 7, "Nothing holds"),
        ("value = 0", "value = 0\nflux = 1", 7, "a value alone"),
        ("value = 0", "conductance = 1", 7, "has no outside"),
        ("[mesh]", '[mesh]\ncrs = "UTM 32"', 2, "EPSG:25832"),
        ("square", "round", 2, "There is no file"),
        ("u.vtu", "square.vtu", 10, "also an input"),
        ("u.vtu", "u.pvd", 10, "suffix must be"),
        ("[output]", "[output]\nprobes = [[2, 2]]", 10, "outside"),
        ("[output]", "[wells.A]\nrate = 1\nat = [2, 2]\n[output]", 9, "outside"),
        ("[output]", "[wells.A]\nat = [0, 0]\n[output]", 9, "has no rate"),
        ("[output]", "[time]\ntimes = [1]\nstep = 1\ninitial = 0\n[output]", 5, "has no storage"),
    ],
)
def test_a_fault_gets_its_line_and_its_mend(refusal, old, new, line, words):
    message = refusal(GOOD.replace(old, new))
    assert f"m.toml, line {line}: " in message and words in message


@pytest.mark.long
@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("[zones.gravl]", "no polygon named 'gravl'. Did you mean 'gravel'?"),
        ("[zones.river]", "is a LineString in the map"),
        ("[wells.A]\nrate = 1\nat = [0, 0]", "outside the domain"),
        ("[boundaries.river]\nflux = 1", "inside the domain"),
    ],
)
def test_a_fault_on_a_map(refusal, more, words):
    message = refusal(ON_MAP + more)
    assert "line 7: " in message and words in message


@pytest.mark.parametrize(
    "flag", ["--degree 2", "--source 0", "--point 0 0", "--no-weld", "--adapt 9"]
)
def test_a_flag_that_would_contradict_the_model_is_refused(refusal, flag):
    assert "does not go with a model file" in refusal(GOOD, *flag.split(), status=2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_reads_like_a_clean_one(inputs, comm, encoding):
    text = GOOD.replace("zones.7", 'zones."Löss"')
    (inputs / "m.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_model(str(inputs / "m.toml"), comm)["zones"] == {"Löss": {"source": 2}}


@given(st.lists(st.text("ab[]{}#='\"\\. ", max_size=6), min_size=1, max_size=4, unique=True))
def test_lines_are_found_past_any_names_strings_and_comments(names):
    quoted = [json.dumps(name) for name in names]
    block = "[zones.{0}] # {0}\na = [\n  [{0}], # ]\n]\nb = '''\nc = 1\n'''\nc = {0}\n"
    text = "".join(block.format(name) for name in quoted)
    for i, name in enumerate(names):
        lines = [line_of(text, ("zones", name, key)) for key in ("missing", "a", "b", "c")]
        assert lines == [8 * i + offset for offset in (1, 2, 5, 8)]
