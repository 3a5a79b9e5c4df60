"""From what an instrument saved to a `Trace`: a file for each format, behind one list, and the certificates."""
