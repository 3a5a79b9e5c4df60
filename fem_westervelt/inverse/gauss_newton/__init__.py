"""The parts of a Gauss–Newton iteration: the linearisation, the step that it implies, and the line search."""
