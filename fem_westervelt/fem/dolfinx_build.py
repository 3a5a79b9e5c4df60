"""The one place that imports DOLFINx, so that an unsuitable build is refused before any of it is used."""

import dolfinx
import numpy as np

from ..errors import InputError

__all__ = ["dolfinx"]

_RELEASE = "0.11"
_WHEEL_ADVICE = 'or install "fem-westervelt[binary]" into a new virtual environment'

if not dolfinx.__version__.startswith(f"{_RELEASE}."):
    raise InputError(
        f"this Python has DOLFINx {dolfinx.__version__}, but {_RELEASE} is needed. Install that, {_WHEEL_ADVICE}."
    )
if (_scalar := np.dtype(dolfinx.default_scalar_type)) != np.float64:
    raise InputError(
        f"this DOLFINx is built for {_scalar} numbers, but real ones in double precision are needed. Select a real "
        f"build of PETSc (with PETSC_DIR, or `source dolfinx-real-mode` in DOLFINx's container), {_WHEEL_ADVICE}."
    )
