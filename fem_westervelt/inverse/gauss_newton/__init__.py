"""The pieces of a Gauss–Newton iteration: its linearisation, its target, and the step towards that."""
