"""What a description is made of: units, formulas, functions of space, time and pressure, and recorded signals."""
