"""Readers of mesh files (Gmsh and XDMF), of DOLFINx's meshes and of labelled images."""
