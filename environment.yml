# The environment that ./run creates.
name: vemx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich>=5
  - mpi4py
  - petsc4py
  - slepc4py
  # BLIS, the other choice, is several times slower on a CPU that it does not know.
  - libblas=*=*openblas
  - numpy
  - scipy
  - numba
  - shapely>=2.1
  - matplotlib-base
  - python-gmsh
  - vtk-base
  - h5py=*=mpi_mpich*
  - netcdf4
  - meshio
  - pip
  - pytest
  - hypothesis
  - ruff
  - mypy
  - tqdm
  - jupytext
  - jupyterlab
  - nbclient
  - ipykernel
  - sphinx
  - myst-nb
  - furo
  - setuptools
  - pytest-xdist
  - pip:
      - import-linter
      # These wheels bring their own libraries; GDAL from conda-forge would slow the first run.
      - pyogrio
      - python-calamine
