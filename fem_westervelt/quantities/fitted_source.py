"""A transducer as a reconstruction has calibrated it."""

from dataclasses import dataclass, field
from typing import Any

from ..arrays import Array
from .apodisation import Apodisation
from .trace import Trace


@dataclass(frozen=True, eq=False)
class FittedSource:
    """The fitted keys of a transducer, with their uncertainty. Give it to `Transducer(calibration=…)`.

    Attributes:
        keys: The keys that are numbers or words, in SI units. A fitted size or level is a string with its ±.
        drive: The waveform, with its timing's uncertainty in `delay_std`, in seconds.
        drive_modes: The waveform's error is Σ zᵢ drive_modes[i], with independent standard normal zᵢ.
        face_modes: The same for the face, with one z for all of "amplitudes" and "phases" of the elements, and for the
            "table" and the "delay" of the apodisation, as far as those were fitted.
    """

    keys: dict[str, Any]
    drive: Trace | None = None
    delay_std: float = 0.0
    drive_modes: Array | None = None
    apodisation: Apodisation | None = None
    face_modes: dict[str, Array] = field(default_factory=dict)
