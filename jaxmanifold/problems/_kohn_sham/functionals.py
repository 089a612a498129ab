"""Exchange and correlation in the local density approximation, without spin.

Each correlation energy per electron is a function of y = √rₛ, for the Wigner-Seitz radius rₛ.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree


def _vwn5(y: Array) -> Array:
    """Vosko, Wilk and Nusair, Can. J. Phys. 58, 1200 (1980)."""
    a, b, c, y0 = 0.0310907, 3.72744, 12.9352, -0.10498
    q, quadratic = math.sqrt(4 * c - b**2), y**2 + b * y + c
    angle = 2 / q * jnp.arctan(q / (2 * y + b))
    shifted = jnp.log((y - y0) ** 2 / quadratic) + (b + 2 * y0) * angle
    return a * (jnp.log(y**2 / quadratic) + b * angle - b * y0 / (y0**2 + b * y0 + c) * shifted)


def _pw92(y: Array) -> Array:
    """Perdew and Wang, Phys. Rev. B 45, 13244 (1992)."""
    a = 0.031091
    series = y * (7.5957 + y * (3.5876 + y * (1.6382 + y * 0.49294)))
    return -2 * a * (1 + 0.21370 * y**2) * jnp.log1p(1 / (2 * a * series))


def _pz81(y: Array) -> Array:
    """Perdew and Zunger, Phys. Rev. B 23, 5048 (1981). It jumps by 3e-5 at rₛ = 1."""
    dilute = -0.1423 / (1 + 1.0529 * y + 0.3334 * y**2)
    dense = (0.0311 + 0.0020 * y**2) * 2 * jnp.log(y) - 0.048 - 0.0116 * y**2
    return jnp.where(y < 1, dense, dilute)


CORRELATIONS = {"vwn5": _vwn5, "pw92": _pw92, "pz81": _pz81}


def energy_density(density: Array, correlation: str) -> Array:
    # The floor keeps second derivatives finite in the vacuum.
    y = jnp.exp(jnp.log(4 * math.pi / 3 * (density + tree.epsilon(density) ** 2)) / -6)
    exchange = -0.75 * (1.5 / math.pi) ** (2 / 3) / y**2
    return density * (exchange + CORRELATIONS[correlation](y))
