"""The compiled stiffness and sparse products, and the compiler that builds them on first use."""
