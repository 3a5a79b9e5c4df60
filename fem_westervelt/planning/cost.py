"""The relative cost of the time steppers."""

# The cost of one implicit step, in explicit steps on the same mesh.
IMPLICIT_STEP_COST = 15
