"""How a number of a problem influences the data, which a fit must know to vary it and to differentiate by it.

A field of a description declares this in its annotation, as in `Annotated[Size | None, Influence(...)]`. The
declaration holds for every number within the field. A field that declares nothing gets `DEFAULT_INFLUENCE`.
"""

import enum
from dataclasses import dataclass


class ActsOn(enum.Enum):
    """The stage of the forward map that a number enters, from the cheapest to differentiate to the most expensive."""

    READOUT = enum.auto()  # It only shifts, scales or filters a sensor record.
    SAMPLING = enum.auto()  # It changes where the field is sampled.
    DRIVE = enum.auto()  # It changes the signal that a transducer plays.
    EXCITATION = enum.auto()  # It changes the amplitude or the timing with which the parts of a fixed face move.
    LOAD = enum.auto()  # It changes the size or the place of the face.
    SYSTEM = enum.auto()  # It changes the coefficients or the data of the equation.
    MESH = enum.auto()  # It moves the cells.


class ArrivalShift(enum.Enum):
    """What kind of quantity a number is, if it changes the time at which a burst arrives."""

    TIME = enum.auto()
    DISTANCE = enum.auto()
    SOUND_SPEED = enum.auto()
    TEMPERATURE = enum.auto()


@dataclass(frozen=True)
class Influence:
    """What a fit has to know about a kind of number.

    Attributes:
        acts_on: The stage of the forward map that the number enters.
        remedy: The measurement that would determine it. A fit advises this if the data cannot tell it from another.
        arrival_shift: How it changes arrival times, or None if it does not.
        needs_reassembly: Whether the operators must be assembled again when it changes.
        changes_modulus: Whether it may change ρc², and so the B/A that a given f stands for.
    """

    acts_on: ActsOn
    remedy: str
    arrival_shift: ArrivalShift | None = None
    needs_reassembly: bool = False
    changes_modulus: bool = False

    @property
    def shifts_arrival(self) -> bool:
        """Whether the number moves a burst in time, so that a fit may start a whole cycle off."""
        return self.arrival_shift is not None


@dataclass(frozen=True)
class KeyInfluence:
    """The influence of one key within a field, such as the delay of a trace. It overrides that of the field."""

    key: str
    influence: Influence


# These remedies serve several fields.
ADD_KNOWN_DISTANCE = "add a hydrophone or a shot at another, known distance"
ADD_KNOWN_SCALE = "calibrate the hydrophone, or add a shot through a medium of known B/A"
ADD_HYDROPHONE_OFF_AXIS = "add a hydrophone off the axis"

# The default takes no shortcut: the derivative comes from solving the changed problem.
DEFAULT_INFLUENCE = Influence(ActsOn.SYSTEM, "add a shot at another drive level")


def trace_delay(stage: ActsOn) -> KeyInfluence:
    """Return the declaration for the `delay` of a trace that enters the forward map at the given stage."""
    return KeyInfluence("delay", Influence(stage, ADD_KNOWN_DISTANCE, ArrivalShift.TIME))
