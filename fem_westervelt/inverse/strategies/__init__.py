"""Which forward models a fit runs on at each of its stages."""
