"""How the motion of a transducer's face varies over it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .description import Description
from .functions import AXES, Function, function_of
from .real import require_real
from .signatures import accepts
from .units import Length, Number, Seconds


@dataclass(frozen=True, eq=False)
class Apodisation:
    """The velocity A(r) s(t - τ(r)) at the distance r from the centre of a face whose signal is s.

    It is a formula for A, or a table of A and τ, or neither until a fit supplies the table. A fit may add further taps,
    Σⱼ Aⱼ(r) s(t - τ(r) - dⱼ), which make the profile depend on the frequency.

    Attributes:
        formula: A as a function of r, x, y and z.
        offsets: The increasing r of the table, in metres. It is interpolated linearly, and its end values hold beyond
            it. If some are negative, r is the signed distance across the face of a planar mesh.
        amplitudes: A and then each Aⱼ, shape (taps, offsets).
        delay: τ at the offsets, in seconds.
        tap_delays: 0 and then each dⱼ, in seconds.
    """

    formula: Function | None = None
    offsets: Array | None = None
    amplitudes: Array | None = None
    delay: Array | None = None
    tap_delays: tuple[float, ...] = (0.0,)

    @property
    def is_unknown(self) -> bool:
        return self.formula is None and self.offsets is None

    @property
    def is_radial(self) -> bool:
        """Whether it is known to depend on the distance from the centre alone."""
        return self.formula.names <= {"r"} if self.formula else self.offsets is not None and self.offsets[0] >= 0

    def check_fits(self, dimension: int, is_axisymmetric: bool, key: str) -> None:
        """Refuse a coordinate that the mesh does not have."""
        if self.formula and (missing := sorted(self.formula.names & set(AXES[dimension:]))):
            raise InputError(f"{key}: uses {missing[0]}, but the mesh is {dimension}D; remove it.")
        if self.offsets is not None and not self.is_radial and (dimension == 3 or is_axisymmetric):
            raise InputError(f"{key}: r is a radius here; remove the rows where it is negative.")

    def at(self, offsets: Array, points: Array, key: str) -> tuple[Array, Array]:
        """Return the amplitudes, shape (taps, points), and the delays at some points of the face.

        `offsets` are their signed distances from the centre, and `key` names the transducer in an error message.
        """
        if self.formula is not None:
            return self._evaluate_formula(np.abs(offsets), points, key)[None], np.zeros(len(offsets))
        if self.offsets is None or self.amplitudes is None or self.delay is None:
            return np.ones((1, len(offsets))), np.zeros(len(offsets))
        offsets = np.abs(offsets) if self.is_radial else offsets
        amplitudes = np.array([np.interp(offsets, self.offsets, row) for row in self.amplitudes])
        return amplitudes, np.interp(offsets, self.offsets, self.delay)

    def _evaluate_formula(self, radii: Array, points: Array, key: str) -> Array:
        assert self.formula
        variables = dict(zip(AXES, points.T, strict=False)) | {"r": radii}
        try:
            values = self.formula.evaluate(**{name: variables[name] for name in self.formula.names})
            values = np.broadcast_to(np.asarray(require_real(values, f"{key}.apodisation:"), dtype=float), radii.shape)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{key}.apodisation: fails on arrays ({error!s:.100}). It must return a real number for each point."
            ) from None
        if not np.isfinite(values).all():
            raise InputError(
                f"{key}.apodisation: is not finite at r = {radii[~np.isfinite(values)][0]:.6g} m, which lies on the "
                "face; check it for a division by zero or a root of a negative number."
            )
        return values


class _Table(Description):
    uncertain_keys = ()

    r: tuple[Length, ...]
    amplitude: tuple[Number, ...]
    delay: tuple[Seconds, ...] | None = None


@accepts("str | Callable | dict")
def as_apodisation(given: Any) -> Apodisation:
    """Read a formula, a Python function, a table like `{ r = […], amplitude = […] }`, or `{ unknown = true }`."""
    if isinstance(given, Apodisation):
        return given
    if not isinstance(given, dict):
        return Apodisation(formula=function_of("rxyz", "").func(given))  # type: ignore[call-arg]
    if "unknown" in given:
        if given != {"unknown": True}:
            raise InputError("write { unknown = true } with no other key, or state the apodisation.")
        return Apodisation()
    try:
        table = _Table(**{key: list(value) if isinstance(value, np.ndarray) else value for key, value in given.items()})
    except InputError as error:
        raise InputError(f".{error}") from None
    delay = (0.0,) * len(table.r) if table.delay is None else table.delay
    if len(table.r) < 2 or not len(table.r) == len(table.amplitude) == len(delay):
        raise InputError("give two or more values of r, and as many of amplitude and of any delay.")
    if (np.diff(table.r) <= 0).any():
        raise InputError(".r: must increase; sort the table, and remove repeats.")
    if not any(table.amplitude):
        raise InputError(".amplitude: is 0 throughout, so the face would be silent; check the table.")
    return Apodisation(offsets=np.array(table.r), amplitudes=np.array([table.amplitude]), delay=np.array(delay))
