"""Readers of mesh files (Gmsh and XDMF) and of labelled images."""
