"""Relax the bond of H₂ with forces that come from differentiating through `solve`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmanifold as jm


def energy(bond: jax.Array) -> jax.Array:
    """The ground-state energy in hartree, for a bond length in bohr."""
    positions = bond * jnp.array([[-0.5, 0, 0], [0.5, 0, 0]])
    problem = jm.problems.kohn_sham(["H", "H"], positions, cell=10 * np.eye(3), ecut=20)
    return jm.solve(problem).value


def relax(bond: float) -> float:
    """Secant steps on the force."""
    energy_and_slope = jax.jit(jax.value_and_grad(energy))
    stiffness, previous = 0.4, None
    for _ in range(20):
        value, slope = map(float, energy_and_slope(bond))
        print(f"bond {bond:.6f} bohr   energy {value:.8f} Ha   force {-slope:+.2e} Ha/bohr")
        if abs(slope) < 1e-6:
            return bond
        if previous is not None:
            stiffness = (slope - previous[1]) / (bond - previous[0])
        previous = bond, slope
        bond -= slope / stiffness
    raise RuntimeError("The bond did not settle.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"Relaxed bond: {relax(1.3):.4f} bohr")
