"""The total energy as a function of the orbitals."""

import jax.numpy as jnp
from jax import Array

from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import abs_squared, matmul
from jaxmanifold.problems._data import promoted
from jaxmanifold.problems._kohn_sham.basis import Transform
from jaxmanifold.problems._kohn_sham.functionals import energy_density
from jaxmanifold.pytree import Struct, static

OCCUPATION = 2


class System(Struct):
    """All that the energy needs besides the orbitals."""

    transform: Transform
    volume: Array
    kinetic: Array  # ½|G|² on the basis
    coulomb: Array  # 4π/|G|² on the half spectrum of a real FFT
    local: Array  # the ions' potential on the grid
    projectors: Array  # a row ⟨β| for each
    strengths: Array
    ewald: Array
    correlation: str = static()


def density(x: Array, system: System) -> Array:
    return OCCUPATION / system.volume * jnp.sum(system.transform.squared_magnitudes(x), axis=0)


def energy_terms(x: Array, system: System) -> dict[str, Array]:
    n = density(x, system)
    hartree = jnp.fft.irfftn(jnp.multiply(*promoted(system.coulomb, jnp.fft.rfftn(n))), n.shape)
    overlaps = abs_squared(matmul(*promoted(system.projectors, x)))
    return {
        "kinetic": OCCUPATION * _kinetic_energy(x, system),
        "hartree": system.volume * jnp.mean(hartree * n) / 2,
        "local": system.volume * jnp.mean(system.local * n),
        "nonlocal": OCCUPATION * jnp.sum(system.strengths[:, None] * overlaps),
        "xc": system.volume * jnp.mean(energy_density(n, system.correlation)),
        "ewald": system.ewald,
    }


def total_energy(x: Array, system: System) -> Array:
    return tree.total(energy_terms(x, system))


def precondition(x: Array, v: Array, system: System) -> Array:
    """The inverse kinetic energy, levelled off below that of the mean orbital."""
    level = _kinetic_energy(x, system) / x.shape[1] + 0.1
    return v / (2 * OCCUPATION * (system.kinetic[:, None] + level)).astype(v.dtype)


def _kinetic_energy(x: Array, system: System) -> Array:
    return jnp.sum(system.kinetic[:, None] * abs_squared(x))
