"""What a simulation records as it runs, and the figures and warnings that are derived from it."""

from .fronts import FrontLoss
from .maps import Maps
from .power import Power
from .recorder import Recorder
from .snapshots import Snapshots

RECORDERS: list[type[Recorder]] = [Snapshots, Maps, Power]


def field_units() -> dict[str, str]:
    """Return the unit of each entry of `Field.values` that is not a pressure."""
    units: dict[str, str] = {}
    for kind in (*RECORDERS, FrontLoss):
        units |= getattr(kind, "units", {})
    return units
