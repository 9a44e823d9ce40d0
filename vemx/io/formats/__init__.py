"""One module per mesh format, and the steps that they share.

A format that vemx parses has ``read(path, notes) -> CellData``. It runs on one rank, leaves the
geometry unchecked, appends its warnings to ``notes``, and raises `MeshError` without the file's
name. A format that a library reads has a module ``NAME_arrays`` with ``load(path) -> Arrays``,
which runs in a child process. `blocks` describes these arrays, and `elements` makes a mesh of them.
"""

_SUFFIXES = {
    "msh": ".msh",
    "vtk_arrays": ".vtu .vtk .vtp",
    "pvtu_arrays": ".pvtu",
    "xdmf_arrays": ".xdmf .xmf",
    "dolfin_arrays": ".xml",
    "exodus_arrays": ".exo .e .ex2 .g",
    "abaqus": ".inp",
    "medit_arrays": ".mesh .meshb",
    "triangle": ".node .ele",
    "gis_arrays": ".shp .geojson .json .gpkg",
    "disv": ".disv",
    "ugrid_arrays": ".nc .nc4",
    "ply": ".ply",
    "off": ".off",
    "obj": ".obj",
    "typ2": ".typ2",
    "matlab": ".mat",
    "polydim": ".csv",
    "tess": ".tess",
    "foam_arrays": ".foam .openfoam",
}
#: The module that reads each suffix.
FORMATS = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
