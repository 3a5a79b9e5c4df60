"""From any file of numbers to a `Table` with its headings; curves and tables of f."""
