"""Importing the libraries that only some file formats need."""

from importlib import import_module
from types import ModuleType

#: The names on conda-forge and on PyPI, where they differ from the module's.
_PACKAGES = {
    "vtkmodules": ("vtk-base", "vtk"),
    "netCDF4": ("netcdf4", "netCDF4"),
    "python_calamine": ("python-calamine", "python-calamine"),
}


def missing_package(module: str, purpose: str) -> ModuleNotFoundError:
    """The error for a module that is not installed. ``purpose`` starts its sentence."""
    name = module.partition(".")[0]
    conda, pip = _PACKAGES.get(name, (name, name))
    return ModuleNotFoundError(
        f"{purpose} needs {pip}. Install it with 'conda install -c conda-forge {conda}' or "
        f"'pip install {pip}'. The extra vemx[formats] has the libraries of all formats.",
        name=name,
    )


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional library.

    Args:
        module: The name to import.
        purpose: What needs it, such as ``"Reading wells.xlsx"``.

    Raises:
        ModuleNotFoundError: If it, or a package that it needs, is not installed.
    """
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise missing_package(error.name or module, purpose) from None
