"""The uncertainty of a hydrophone's frequency response."""

from ..quantities.description import Description


class ResponseUncertainty(Description):
    """A smooth error in a hydrophone's magnitude and phase over frequency."""
