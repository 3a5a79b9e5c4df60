"""From a problem to a `Plan`: resolution, steps, precision, layers and memory. Plain arithmetic, with no mesh built."""
