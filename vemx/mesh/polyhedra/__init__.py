"""Meshes of polyhedra: their arrays, checks, faces, tetrahedra and generators."""
