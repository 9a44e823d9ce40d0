"""Opening the NetCDF files that hold UGRID and Exodus meshes."""

from pathlib import Path
from typing import Any

from vemx.io.formats.isolation import RefusalError


def open_netcdf(path: Path) -> Any:
    """The data set, as a context manager."""
    import netCDF4

    with path.open("rb") as file:
        start = file.read(4)
    if start in (b"CDF\1", b"CDF\2"):
        from scipy.io import netcdf_file

        # netCDF4 reads the missing end of a truncated classic file as zeros. SciPy fails on it.
        netcdf_file(path, mmap=True).close()
    try:
        return netCDF4.Dataset(path)
    except OSError as error:
        raise RefusalError(
            f"This is not a NetCDF file, or it is truncated: save it again. ({error.strerror})"
        ) from None
