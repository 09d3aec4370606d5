"""The covariance kernels (Zhang et al., equations 3.1 and 3.2).

Each works on NumPy or JAX arrays, and all derivatives are taken from it, so it can be replaced here alone.
"""

from types import ModuleType
from typing import Any

import numpy as np

# A NumPy array on its way into a kernel, and a JAX array inside it.
Operand = Any


def temporal_kernel(lag: Operand, tau: Operand, xp: ModuleType = np) -> Operand:
    """The radial basis function, with ``lag`` in samples."""
    return xp.exp(-0.5 * (tau * lag) ** 2)


def spatial_kernel(distance: Operand, phi: Operand, xp: ModuleType = np) -> Operand:
    """Matérn-5/2, with ``phi`` per unit of ``distance``."""
    scaled = distance * (5**0.5 * phi)
    return (1 + scaled * (1 + scaled / 3)) * xp.exp(-scaled)
