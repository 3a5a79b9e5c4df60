"""Each f as a table that compiled code can step."""
