"""The compiler that builds C files on first use, the way arrays reach them, and sparse products."""
