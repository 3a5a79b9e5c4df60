"""The immutable descriptions of a problem. Nothing here depends on DOLFINx or reads a file."""
