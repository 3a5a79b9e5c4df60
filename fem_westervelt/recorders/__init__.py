"""What a simulation keeps as it goes. Each file holds one `Recorder`, or what is derived from one."""

from .maps import Maps
from .power import Power
from .recorder import Recorder
from .snapshots import Snapshots

RECORDERS: list[type[Recorder]] = [Snapshots, Maps, Power]
