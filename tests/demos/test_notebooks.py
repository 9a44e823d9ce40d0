"""Every demo holds its own checks, and passes them as a notebook and as a script on 2 ranks."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import jupytext
import numpy as np
import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

from support import THROTTLE

ROOT = Path(__file__).parents[2]
NAMES = sorted(path.name for path in ROOT.glob("demos/*.py"))
# Other tests share the cores, so a rank that waits must not spin.
RUN_SCRIPTS = """
import os, runpy, sys
from matplotlib import pyplot
from mpi4py import MPI

for path in sys.argv[1:]:
    if MPI.COMM_WORLD.rank == 0:
        print("\\f")
    sys.argv, sys.path[0] = [path], os.path.dirname(path)
    runpy.run_path(path, run_name="__main__")
    pyplot.close("all")
"""


def decimals(text):
    return np.array(re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", text), dtype=float)


@pytest.mark.parametrize("name", NAMES)
def test_a_demo_is_a_story_with_checks(name):
    path = ROOT / "demos" / name
    notebook = jupytext.read(path)
    assert notebook.metadata.kernelspec.name == "python3"
    assert notebook.cells[0].cell_type == "markdown" and notebook.cells[0].source.startswith("# ")
    assert any(isinstance(node, ast.Assert) for node in ast.walk(ast.parse(path.read_text())))


def as_notebooks(demos, environment):
    """Each demo's outputs. The kernel forgets its names between two of them."""
    cells = []
    for name in NAMES:
        cells.append(new_code_cell("%reset -f"))
        for cell in jupytext.read(demos / name).cells:
            cell.metadata["demo"] = name
            cells.append(cell)
    client = NotebookClient(new_notebook(cells=cells), kernel_name="python3", timeout=300)
    outputs = {name: [] for name in NAMES}
    for cell in client.execute(cwd=demos, env=environment).cells:
        if "demo" in cell.metadata:
            outputs[cell.metadata["demo"]] += cell.get("outputs", [])
    return outputs


def as_scripts(demos, environment):
    """What each demo prints on 2 ranks, when run from another folder."""
    command = ["mpirun", "-n", "2", sys.executable, "-m", "mpi4py", "-c", RUN_SCRIPTS]
    done = subprocess.run(
        [*command, *(demos / name for name in NAMES)],
        cwd=demos.parent,
        env=environment | {"MPLBACKEND": "Agg", "MPIEXEC_TIMEOUT": "600", **THROTTLE},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    return dict(zip(NAMES, done.stdout.split("\f")[1:], strict=True))


def test_the_demos_give_the_same_numbers_as_notebooks_and_on_two_ranks(tmp_path):
    """They share one kernel and one mpirun, since starting those costs as much as a demo."""
    skipped = shutil.ignore_patterns("output", "__pycache__")
    demos = shutil.copytree(ROOT / "demos", tmp_path / "demos", ignore=skipped)
    environment = {k: v for k, v in os.environ.items() if k not in ("MPLBACKEND", "PYTHONOPTIMIZE")}
    environment |= {"IPYTHONDIR": str(tmp_path / "ipython"), "PYTHONPATH": str(ROOT)}

    notebooks, scripts = as_notebooks(demos, environment), as_scripts(demos, environment)
    for name, outputs in notebooks.items():
        assert any("image/png" in output.get("data", {}) for output in outputs), name
        shown = "".join(o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs)
        assert "Warning" not in shown, name
        printed = decimals(scripts[name])
        found = np.isclose(printed[:, None], decimals(shown), rtol=1e-3, atol=1e-9).any(axis=1)
        assert len(printed) and found.all(), f"{name}\n{scripts[name]}\n{shown}"


def test_jupyterlab_asks_for_its_token_and_opens_demos_as_notebooks(tmp_path):
    kinds = ("CONFIG", "DATA", "RUNTIME")
    environment = os.environ | {f"JUPYTER_{kind}_DIR": str(tmp_path / kind) for kind in kinds}
    environment.pop("JUPYTER_TOKEN", None)
    options = ["--no-browser", "--allow-root", "--ip=127.0.0.1", "--port-retries=500"]
    server = subprocess.Popen(["bash", ROOT / "tools/notebooks.sh", *options], env=environment)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        # The server writes this page after the file with its address.
        deadline = time.monotonic() + 120
        while not list(tmp_path.glob("RUNTIME/jpserver-*-open.html")):
            assert server.poll() is None and time.monotonic() < deadline
            time.sleep(0.2)
        info = json.loads(next(tmp_path.glob("RUNTIME/jpserver-*.json")).read_text())

        def get(path, token=info["token"]):
            headers = {"Authorization": f"token {token}"} if token else {}
            request = urllib.request.Request(info["url"] + path, headers=headers)
            with opener.open(request, timeout=60) as response:
                return json.load(response)

        with pytest.raises(urllib.error.HTTPError, match="403"):
            get("api/contents", token=None)
        schema = get("lab/api/settings/@jupyterlab/docmanager-extension:plugin")["schema"]
        assert schema["properties"]["defaultViewers"]["default"]["python"] == "Jupytext Notebook"
        notebook = get("api/contents/quickstart.py?type=notebook")["content"]
        assert notebook["cells"][0]["cell_type"] == "markdown"
    finally:
        server.kill()
        server.wait()
