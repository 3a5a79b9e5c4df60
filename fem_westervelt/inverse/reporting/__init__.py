"""From the last state of a fit to its result: error bars, the budget of B/A, and diagnoses."""
