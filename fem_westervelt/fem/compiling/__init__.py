"""This package compiles the C files on first use, and passes NumPy arrays to them."""
