"""Mesh files: Gmsh's and XDMF."""
