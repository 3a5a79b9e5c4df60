"""Case files, their overrides, and the examples."""
