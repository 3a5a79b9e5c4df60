"""Reading files of numbers into a `Table`, and from there into curves, tables of f and plane scans."""
