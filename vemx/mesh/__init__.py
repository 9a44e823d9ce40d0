"""Polygonal meshes: checking, distribution, sub-triangulation, generators and searches."""
