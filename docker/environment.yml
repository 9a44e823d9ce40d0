# The image's packages. Those that they depend on in turn are left to the solver.
name: vemx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12.13
  - fenics-dolfinx=0.11.0
  - fenics-basix=0.11.0
  - fenics-ffcx=0.11.0
  - fenics-ufl=2026.1.0
  - mpich=5.0.1
  - mpi4py=4.1.2
  - petsc=3.25.4=real*
  - petsc4py=3.25.4
  - slepc4py=3.25.1
  - mumps-mpi=5.8.2
  - hypre=3.1.0
  - numpy=2.5.4
  - scipy=1.18.1
  - numba=0.68.0
  - llvmlite=0.50.0
  - shapely=2.2.0
  - geos=3.14.1
  - matplotlib-base=3.11.2
  - python-gmsh=4.15.2
  - vtk-base=9.7.0
  - h5py=3.16.0
  - tqdm=4.70.1
  - jupyterlab=4.6.4
  - jupytext=1.19.1
  - ipykernel=7.4.0
  - pip=26.2.1
  - setuptools=84.0.0
