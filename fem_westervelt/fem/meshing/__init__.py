"""Meshes as plain arrays: the built-in grids, absorbing layers, partitioning, and the checks of a mesh file."""
