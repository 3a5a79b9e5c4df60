"""The finite elements as a `ForwardModel`: building a plan, and sweeping over its time steps."""
