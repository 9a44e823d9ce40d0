"""Voronoi meshes that follow zones and lines, and are graded towards points."""
