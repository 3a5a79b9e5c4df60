"""What all time steppers share: their interface, the sources in time, the probes and the tables of f."""
