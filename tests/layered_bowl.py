"""The steady wave behind flat layers, from plane waves and transfer matrices. It uses nothing of the package.

A layer is (from, to, sound speed, density, attenuation in Np/m at the frequency). Water lies before the first, and the
last has no end. Amplitudes A stand for Re(A exp(iωt)).
"""

import numpy as np
from scipy.special import j0

SPEED, DENSITY = 1500.0, 1000.0


def layers_of(problem):
    """Return the layers of a problem whose regions adjoin, and state their attenuation at the drive's frequency."""
    regions = sorted(problem.region.values(), key=lambda region: region.layer)
    return [(*region.layer, region.sound_speed, region.density, region.attenuation or 0.0) for region in regions]


def _axial(omega, speed, attenuation, lateral):
    root = np.sqrt((omega / speed - 1j * attenuation) ** 2 - lateral**2 + 0j)
    return np.where(root.imag > 0, -root, root)


def stack(layers, omega, lateral=0.0):
    """Return the pressure and the velocity at the front for a unit pressure in the last layer, and its wavenumber."""
    *inner, (_, _, speed, density, attenuation) = layers
    last = _axial(omega, speed, attenuation, lateral)
    pressure, velocity = 1.0, last / (omega * density)
    for start, end, speed, density, attenuation in inner[::-1]:
        wavenumber = _axial(omega, speed, attenuation, lateral)
        impedance, cos, sin = omega * density / wavenumber, *(f(wavenumber * (end - start)) for f in (np.cos, np.sin))
        pressure, velocity = (
            pressure * cos + 1j * impedance * velocity * sin,
            velocity * cos + 1j * pressure / impedance * sin,
        )
    return pressure, velocity, last


def behind_rigid_piston(layers, omega, x):
    """Return the plane wave at x in the last layer, for a unit velocity of a rigid face at x = 0."""
    _, velocity, wavenumber = stack([(0, layers[0][0], SPEED, DENSITY, 0.0), *layers], omega)
    return np.exp(-1j * wavenumber * (x - layers[-1][0])) / velocity


def behind_bowl(layers, omega, diameter, radius, x, r):
    """Return the wave in the last layer, shape (x, r), for a unit velocity of a transparent bowl with its apex at 0.

    Sommerfeld's integral splits the wave of each ring of the bowl into cones of plane waves.
    """

    def gauss(count, end):
        points, weights = np.polynomial.legendre.leggauss(count)
        return end * (points + 1) / 2, end * weights / 2

    k = omega / SPEED
    angles, angle_weights = gauss(600, np.pi / 2)
    lateral, axial = k * np.sin(angles), k * np.cos(angles)
    arcs, arc_weights = gauss(200, np.arcsin(diameter / 2 / radius))
    radii, depths = radius * np.sin(arcs), radius * (1 - np.cos(arcs))
    rings = j0(np.outer(lateral, radii)) * np.exp(-1j * np.outer(axial, layers[0][0] - depths))
    incident = omega * DENSITY * lateral * angle_weights * (rings @ (radii * radius * arc_weights))
    pressure, velocity, last = stack(layers, omega, lateral)
    transmitted = incident * 2 / (pressure + velocity * omega * DENSITY / axial)
    return (transmitted * np.exp(-1j * np.outer(np.subtract(x, layers[-1][0]), last))) @ j0(np.outer(lateral, r))
