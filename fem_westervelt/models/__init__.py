"""The forward models, each behind the protocol `ForwardModel`."""
