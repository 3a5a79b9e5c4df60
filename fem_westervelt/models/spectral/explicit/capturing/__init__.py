"""Shock capturing by artificial viscosity within the explicit step, and the heat that it leaves."""
