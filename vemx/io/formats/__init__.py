"""One module per mesh format, each with ``read(path, notes) -> MeshData``.

A reader runs on one rank, leaves the geometry unchecked, appends its warnings to ``notes``, and
raises `MeshError` without the file's name.
"""
