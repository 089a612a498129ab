"""The self-consistent field iteration for Kohn-Sham, with Pulay's mixing of densities."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxmanifold.backend import control
from jaxmanifold.linalg import tree
from jaxmanifold.linalg.dense import adjoint, identity_like, matmul, q_factor, sym
from jaxmanifold.linalg.tree import Operator
from jaxmanifold.objective import Evaluation, Objective
from jaxmanifold.problems._kohn_sham import energy
from jaxmanifold.problems._kohn_sham.functionals import energy_density
from jaxmanifold.pytree import Struct, replace
from jaxmanifold.solvers.base import Context
from jaxmanifold.solvers.smooth.base import Point, SmoothSolver, SmoothState, starting_at

_DEPTH, _DAMPING = 8, 0.7  # of the mixing
# The eigensolver ends at this share of the last gradient's norm, or after so many steps.
_INEXACTNESS, _MOST_INNER_STEPS = 0.1, 10


class SCFState(SmoothState):
    density: Array  # that the next Hamiltonian is built from
    # Past densities and their changes under the iteration, the latest first. Unused ones are 0.
    densities: Array
    changes: Array


class SCF(SmoothSolver[SCFState]):
    """Take the lowest eigenvectors of H(ρ), and mix their density into ρ.

    The eigensolver is LOBPCG, preconditioned by the kinetic energy as in every plane-wave code.

    Args:
        system: `problem.args[0]`, for a problem from `kohn_sham`.
    """

    system: energy.System

    @property
    def _indexable(self) -> energy.System:
        """`solve` takes a solver's integers for options, and makes floats of them."""
        transform = self.system.transform
        places = transform.places.astype(jnp.int32)
        return replace(self.system, transform=replace(transform, places=places))

    def _init(self, objective: Objective, start: Evaluation, context: Context) -> SCFState:
        density = energy.density(start.x, self._indexable)
        unused = jnp.zeros((_DEPTH, density.size), density.dtype)
        fields = starting_at(Point.of(objective, start))
        return SCFState(**fields, density=density, densities=unused, changes=unused)

    def _step(self, objective: Objective, state: SCFState, context: Context) -> SCFState:
        system, old = self._indexable, state.point.x
        x, products = _lowest_eigenvectors(
            _hamiltonian(system, state.density),
            lambda v: energy.precondition(old, v, system),
            old,
            _INEXACTNESS * state.residual,
            context.active,
        )
        change = energy.density(x, system) - state.density
        densities = jnp.vstack([state.density.reshape(1, -1), state.densities[:-1]])
        changes = jnp.vstack([change.reshape(1, -1), state.changes[:-1]])
        mixed = matmul(_pulay_weights(changes), densities + _DAMPING * changes)
        point = Point.of(objective, objective.evaluate(x))
        return replace(
            state,
            residual=point.gradient_norm,
            stats=state.counted(1, products),
            point=point,
            density=mixed.reshape(change.shape),
            densities=densities,
            changes=changes,
        )


def _hamiltonian(system: energy.System, density: Array) -> Operator:
    """The gradient of the energy with the potential frozen: 4H, in the units of the cost's."""
    hartree = jnp.fft.irfftn(system.coulomb * jnp.fft.rfftn(density), density.shape)
    # Mixing can leave the density slightly negative in the vacuum.
    xc = jax.grad(lambda n: jnp.sum(energy_density(n, system.correlation)))(jnp.maximum(density, 0))
    frozen = replace(system, local=system.local + hartree + xc)

    def band_energy(x: Array) -> Array:
        terms = energy.energy_terms(x, frozen)
        return terms["kinetic"] + terms["local"] + terms["nonlocal"]

    return jax.jit(lambda x: jnp.conj(jax.grad(band_energy)(x)))


def _pulay_weights(changes: Array) -> Array:
    """The row that sums to 1 and gives the least combination of the changes that are in use."""
    gram = matmul(changes, changes.T)
    sizes = jnp.sqrt(jnp.diagonal(gram))
    scale = jnp.where(sizes > 0, 1 / sizes, 0)
    # The changes shrink by many orders, so they are solved for at unit length.
    cosines = gram * jnp.outer(scale, scale) + 100 * tree.epsilon(gram) * identity_like(gram)
    weights = scale * jnp.linalg.solve(cosines, scale)
    return (weights / jnp.sum(weights))[None, :]


class _Subspace(Struct):
    """An orthonormal basis that starts with the Ritz vectors, and its image."""

    basis: Array
    image: Array
    residual: Array  # of those vectors
    products: Array


def _lowest_eigenvectors(
    product: Operator, precondition: Operator, x: Array, tol: Array, active: Array
) -> tuple[Array, Array]:
    """By Knyazev's LOBPCG from `x`, with one product to a step. Also the number of products."""
    p = x.shape[1]

    def spanned(basis: Array, image: Array, products: Array) -> _Subspace:
        x, hx = basis[:, :p], image[:, :p]
        return _Subspace(basis, image, hx - matmul(x, matmul(adjoint(x), hx)), products)

    def step(last: _Subspace) -> _Subspace:
        # Householder's QR stays orthonormal as the residuals become dependent.
        new = q_factor(jnp.hstack([last.basis, precondition(last.residual)]))[:, -p:]
        basis, image = jnp.hstack([last.basis, new]), jnp.hstack([last.image, product(new)])
        lowest, rest = jnp.hsplit(jnp.linalg.eigh(sym(matmul(adjoint(basis), image)))[1], [p])
        # With the new Ritz vectors, the second block spans the old ones.
        kept = jnp.hstack([lowest, matmul(rest, q_factor(adjoint(rest[:p])))])
        return spanned(matmul(basis, kept), matmul(image, kept), last.products + 1)

    def unfinished(last: _Subspace) -> Array:
        return active & (tree.norm(last.residual) > tol) & (last.products <= _MOST_INNER_STEPS)

    end = control.while_loop(unfinished, step, step(spanned(x, product(x), jnp.int32(1))))
    return end.basis[:, :p], end.products
