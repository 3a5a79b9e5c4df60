"""The acoustic properties of water, air and some tissues. docs/reference/case-file.md gives the sources."""

from numpy.polynomial.polynomial import polyval

from ..errors import InputError

_KEYS = ("sound_speed", "density", "b_over_a", "attenuation", "attenuation_power")
# The values are from the IT'IS Foundation's Tissue Properties Database V4.1, in SI units, with Np/m at 1 MHz.
# It has no B/A for skin or bone, so those are linear unless a case gives them one. The bone is that of the skull.
_TISSUES = {
    "blood": (1578.2, 1049.75, 6.11, 2.3676, 1.0498),
    "brain": (1546.3, 1045.5, 6.72, 6.8032, 1.3),
    "cortical_bone": (2813.7, 1908.0, None, 54.553, 1.0),
    "fat": (1440.2, 911.0, 10.07, 4.3578, 1.0861),
    "liver": (1585.7, 1078.75, 7.28, 6.915, 1.0),
    "muscle": (1588.4, 1090.4, 7.17, 7.1088, 1.0827),
    "skin": (1624.0, 1109.0, None, 21.158, 1.0),
    "trabecular_bone": (2117.5, 1178.3, None, 47.0, 1.2),
}
# Dry air at 20 °C and 101.325 kPa is an ideal gas with B/A = γ - 1. Its loss is the term in f² of ISO 9613-1.
_FIXED_MATERIALS = {"air": (343.2, 1.204, 0.4, 18.4, 2.0), **_TISSUES}
# The first four properties of water are polynomials in the temperature in °C, listed from the lowest power.
_WATER = (
    (1402.385, 5.038813, -5.799136e-2, 3.287156e-4, -1.398845e-6, 2.787860e-9),
    (999.84847, 6.337563e-2, -8.523829e-3, 6.943248e-5, -3.821216e-7),
    (4.1865339, 5.3808748e-2, -9.3555184e-4, 1.0478433e-5, -4.5879138e-8),
    (
        5.6723532e-2,
        -2.8996338e-3,
        9.9253402e-5,
        -2.0674025e-6,
        2.1894174e-8,
        -6.210861e-11,
        -6.4026346e-13,
        3.8693877e-15,
    ),
)
_WATER_ATTENUATION_POWER = 2.0

NAMES = ("water", *_FIXED_MATERIALS)


def properties(name: str, celsius: float | None) -> dict[str, float]:
    """Return the keys of a `Medium` for a named material. Only water takes a temperature, which defaults to 20 °C."""
    values: tuple[float | None, ...]
    if name != "water":
        if celsius is not None:
            raise InputError(".temperature: only water has data by temperature; remove the key.")
        values = _FIXED_MATERIALS[name]
    else:
        celsius = 20.0 if celsius is None else celsius
        if not 5 <= celsius <= 40:
            raise InputError(
                f".temperature: the data for water hold from 5 to 40 °C, not at {celsius:g} °C. "
                "Give sound_speed, density and b_over_a yourself."
            )
        values = (*(float(polyval(celsius, polynomial)) for polynomial in _WATER), _WATER_ATTENUATION_POWER)
    known = {key: value for key, value in zip(_KEYS, values, strict=True) if value is not None}
    return known | {"attenuation_frequency": 1e6}
