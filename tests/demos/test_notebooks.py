"""Every demo holds its own checks, and passes them as a notebook and as a script on 2 ranks.

The site is built from the same runs of the notebooks.
"""

import ast
import fcntl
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

import pytest

import vemx

from support import THROTTLE

jupytext = pytest.importorskip("jupytext")
jupyter_cache = pytest.importorskip("jupyter_cache")
nbformat = pytest.importorskip("nbformat")
NotebookClient = pytest.importorskip("nbclient").NotebookClient

ROOT = Path(__file__).parents[2]
NAMES = sorted(path.name for path in ROOT.glob("demos/*.py"))
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")


def words_and_numbers(line):
    """A line's words and its numbers, in order, without the number of ranks or round-off."""
    line = re.sub(r"^imbalance .*", "imbalance", line)
    parts = NUMBER.split(re.sub(r"\d+ rank\(s\)", "rank(s)", line))
    return [part.split() for part in parts[::2]], [float(part) for part in parts[1::2]]


def assert_same_output(found, expected):
    """Each line has the same words, and each number is close to the one in the same place."""
    assert len(found.splitlines()) == len(expected.splitlines()), f"{found}\n{expected}"
    for line, model in zip(found.splitlines(), expected.splitlines(), strict=True):
        words, numbers = words_and_numbers(model)
        close = pytest.approx(numbers, rel=1e-3, abs=1e-9)
        assert words_and_numbers(line) == (words, close), f"{line}\n{model}"


@pytest.mark.parametrize(
    "found",
    ["a 2.5 1.5\nb 3.5", "a 3.5 2.5\nb 1.5", "a 1.5 2.5\nb 3.51", "a 1.5\nb 3.5", "a 1.5 2.5"],
    ids=["swapped in a line", "swapped between lines", "changed", "number lost", "line lost"],
)
def test_a_number_is_compared_with_its_own_value(found):
    assert_same_output("a 1.5001  2.5\nb 3.5", "a 1.5 2.5\nb 3.5")
    with pytest.raises(AssertionError):
        assert_same_output(found, "a 1.5 2.5\nb 3.5")


@pytest.mark.parametrize("name", NAMES)
def test_a_demo_is_a_story_with_checks(name):
    path = ROOT / "demos" / name
    notebook = jupytext.read(path)
    assert notebook.metadata.kernelspec.name == "python3"
    assert notebook.cells[0].cell_type == "markdown" and notebook.cells[0].source.startswith("# ")
    assert any(isinstance(node, ast.Assert) for node in ast.walk(ast.parse(path.read_text())))


@pytest.fixture(scope="session")
def executed(tmp_path_factory):
    """A function that returns a demo as a notebook with outputs, and runs each only once.

    The workers of pytest-xdist share the results through the folder above their own.
    """
    shared = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        shared = shared.parent

    def notebook_of(name):
        saved = shared / f"{name}.ipynb"
        with open(shared / f"{name}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not saved.exists():
                path, environment = copy_of(name, tmp_path_factory.mktemp("notebook"))
                # Recorded times would keep the site's cache from recognising the cells.
                client = NotebookClient(
                    jupytext.read(path), kernel_name="python3", timeout=300, record_timing=False
                )
                nbformat.write(client.execute(cwd=path.parent, env=environment), saved)
        return nbformat.read(saved, as_version=4)

    return notebook_of


def copy_of(name, folder):
    """The path of a demo in a copy of their folder, and the environment to run it in."""
    skipped = shutil.ignore_patterns("output", "__pycache__")
    demos = shutil.copytree(ROOT / "demos", folder / "demos", ignore=skipped)
    environment = {k: v for k, v in os.environ.items() if k not in ("MPLBACKEND", "PYTHONOPTIMIZE")}
    environment |= {"IPYTHONDIR": str(folder / "ipython"), "PYTHONPATH": str(ROOT)}
    return demos / name, environment


def as_script(path, environment):
    """What a demo prints on 2 ranks, when run from another folder."""
    done = subprocess.run(
        ["mpirun", "-n", "2", sys.executable, "-m", "mpi4py", path],
        cwd=path.parents[1],
        env=environment | {"MPLBACKEND": "Agg", "MPIEXEC_TIMEOUT": "600", **THROTTLE},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_a_demo_gives_the_same_numbers_as_a_notebook_and_on_two_ranks(executed, tmp_path, name):
    outputs = [output for cell in executed(name).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    shown = "".join(o.get("text") or o.get("data", {}).get("text/plain", "") for o in outputs)
    assert "Warning" not in shown

    printed = as_script(*copy_of(name, tmp_path))
    assert re.search(r"\d\.\d", printed)
    assert_same_output(printed, "".join(o.text for o in outputs if o.get("name") == "stdout"))


@pytest.mark.long
def test_the_site_builds_without_warnings_and_needs_no_network(executed, tmp_path):
    # Another worker may still be at the tests above, so this one starts from the other end.
    cache = jupyter_cache.get_cache(tmp_path / ".jupyter_cache")
    for name in reversed(NAMES):
        bundle = jupyter_cache.base.CacheBundleIn(executed(name), name)
        cache.cache_notebook_bundle(bundle, check_validity=False)

    site = tmp_path / "site"
    done = subprocess.run(["bash", ROOT / "tools/docs.sh", site], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert cache.list_project_records() == [], "The build ran these notebooks again."

    reference = (site / "docs/api.html").read_text()
    assert [name for name in vemx.__all__ if f'id="vemx.{name}"' not in reference] == []
    for name in NAMES:
        page = (site / "demos" / name).with_suffix(".html").read_text()
        assert 'src="../_images/' in page and '<svg class="formula"' in page, name
    for page in site.rglob("*.html"):
        assert not re.findall(r'(?:src=|<link [^>]*href=)"(?:https?:)?//.*', page.read_text()), page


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
