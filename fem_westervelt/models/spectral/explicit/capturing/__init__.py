"""Shock capturing within the explicit step, and the heat that it leaves."""
