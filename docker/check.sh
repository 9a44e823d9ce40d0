#!/usr/bin/env bash
# usage: check.sh CMD_AS_JSON
# Uses the image as its user would, starting in the folder of the demos.
set -euo pipefail
demos=$PWD
cd "$(mktemp -d)"
set -x

test "$(id -u)" != 0
test ! -w "$CONDA_PREFIX"
find "$NUMBA_CACHE_DIR" -name '*.nbc' | sort >kernels.txt

python - <<'PYTHON'
import gmsh

gmsh.initialize()
gmsh.option.setNumber("General.Verbosity", 2)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.1)
gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
gmsh.model.occ.synchronize()
gmsh.model.mesh.generate(2)
gmsh.write("disc.msh")
PYTHON
vemx mesh convert disc.msh disc.vtu
time vemx solve disc.vtu --source 4 --probe 0 0 --plot u.png --json >u.json
printf 'x,y,value\n0,0,1\n0.5,0,0.75\n0,-0.8,0.36\n' >readings.csv
mpirun -n 2 vemx invert disc.msh readings.csv --noise 1e-3 --probe 0 0 --json >f.json
python - <<'PYTHON'
import json

# On the unit disc, the source 4 gives u = 1 - r^2. For three of its values, the regularised
# source is 4.108 at the centre, by a Bessel series for the continuous problem.
for name, exact, tolerance in (("u.json", 1, 0.005), ("f.json", 4.108, 0.002)):
    (value,) = json.load(open(name))["probes"]
    assert abs(value / exact - 1) < tolerance, (name, value)
PYTHON

cat >features.py <<'PYTHON'
import numpy as np
import pyogrio
import ufl
from mpi4py import MPI

import vemx


def solve(mesh, tested):
    """Poisson's equation with the solution 1 - |x|^2, which degree 2 holds exactly."""
    V = vemx.functionspace(mesh, ("VEM", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    exact = 1 - ufl.dot(x, x)
    a, w = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, tested(V, v)
    # Half the load is written as a divergence, since grad(J(v)) needs the image's C compiler.
    L = (mesh.dim * w - ufl.dot(x, ufl.grad(w))) * ufl.dx
    uh = vemx.LinearProblem(a, L, bcs=[vemx.dirichletbc(exact, vemx.boundary_dofs(V), V)]).solve()
    assert vemx.errornorm(uh, exact) < 1e-9
    return uh


comm = MPI.COMM_WORLD
solve(vemx.create_voronoi(comm, 30, [(0, 0, 0), (1, 1, 1)]), lambda V, v: v)
uh = solve(vemx.create_unit_square(comm, 4, 4), lambda V, v: vemx.Companion(V)(v))
vemx.write("u.gpkg", uh, crs="EPSG:25832")
info, _, _, fields = pyogrio.raw.read("u.gpkg", columns=["u"])
assert info["crs"] == "EPSG:25832" and np.isclose(fields[0].mean(), 1 / 3)
vemx.save("u.h5", uh)
assert np.isclose(vemx.assemble(vemx.load("u.h5")["u"] * ufl.dx), 1 / 3)
PYTHON
time mpirun -n 2 python features.py

time mpirun -n 2 python -m mpi4py "$demos/quickstart.py"
jupytext --quiet --to ipynb --set-kernel python3 --execute --run-path "$demos" \
    --output quickstart.ipynb "$demos/quickstart.py"
find "$NUMBA_CACHE_DIR" -name '*.nbc' | sort | diff kernels.txt -

python - "$1" "$demos" <<'PYTHON'
import json
import re
import subprocess
import sys
from urllib.error import HTTPError
from urllib.request import urlopen

# Outside a container, the server must not listen to the network.
command = [word.replace("0.0.0.0", "127.0.0.1") for word in json.loads(sys.argv[1])]
server = subprocess.Popen(command, cwd=sys.argv[2], stderr=subprocess.PIPE, text=True)
try:
    found = (re.search(r"(http://127\.0\.0\.1:\d+)/lab\?token=(\w+)", x) for x in server.stderr)
    address, token = next(filter(None, found)).groups()
    page = f"{address}/api/contents/quickstart.py?type=notebook"
    assert json.load(urlopen(f"{page}&token={token}", timeout=60))["content"]["cells"]
    try:
        urlopen(page, timeout=60)
        sys.exit("JupyterLab answers without its token.")
    except HTTPError as error:
        assert error.code == 403
finally:
    server.terminate()
    server.wait()
PYTHON
echo "All checks passed."
