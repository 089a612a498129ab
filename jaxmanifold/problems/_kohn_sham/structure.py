"""What a solution says about the electrons."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmanifold.api import inputs
from jaxmanifold.linalg.dense import adjoint, matmul
from jaxmanifold.objective import Objective
from jaxmanifold.problem import Problem
from jaxmanifold.problems._kohn_sham.energy import OCCUPATION, density, energy_terms, total_energy
from jaxmanifold.pytree import Struct


class ElectronicStructure(Struct):
    """What `electronic_structure` returns."""

    energies: dict[str, Array]
    density: Array
    orbital_energies: Array


def electronic_structure(problem: Problem, x: Any) -> ElectronicStructure:
    """The properties of the orbitals `x`, usually `result.x`, of a `kohn_sham` problem.

    Returns:
        An object with three attributes, in atomic units. `energies` maps "kinetic", "hartree",
        "local", "nonlocal", "xc" and "ewald" to the terms of the total energy. `density[i, j, k]`
        is the electron density at `((i, j, k) / density.shape) @ cell`. `orbital_energies` are the
        Hamiltonian's eigenvalues on the span of `x`, ascending.
    """
    if not (isinstance(problem, Problem) and problem.cost is total_energy):
        raise TypeError("electronic_structure takes a problem from kohn_sham, and then result.x.")
    dtype = np.promote_types(inputs.working_dtype(problem, x), np.complex64)
    return _measure(inputs.cast_problem(problem, dtype), inputs.cast_point(problem, "x", x, dtype))


@jax.jit
def _measure(problem: Problem, x: Array) -> ElectronicStructure:
    hamiltonian = matmul(adjoint(x), Objective.of(problem).evaluate(x).gradient) / (2 * OCCUPATION)
    return ElectronicStructure(
        energy_terms(x, *problem.args), density(x, *problem.args), jnp.linalg.eigvalsh(hamiltonian)
    )
