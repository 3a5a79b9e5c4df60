"""Cells as plain arrays: the built-in meshes, the layers grown on them, and the checks of a drawn one."""
