"""The condensate with V = r²/2 and β = 500 on (−16, 16)². Prints two Markdown tables.

The first refines the mesh up to 256² at Ω = 0.7, where Hu, Milzarek, Wen and Yuan report the energy
6.9731 from a coarsest mesh of 16². Vortices settle in many local minima, so other coarsest meshes
are shown too. The second counts steps on finer and finer meshes.
"""

import functools

import jax
from jax import Array

import jaxmanifold as jm
from bench.timing import print_header, print_row, timed

_OMEGA = 0.7
_FINEST = 256
_BUDGET = 2000


def harmonic(x: Array, y: Array) -> Array:
    return (x**2 + y**2) / 2


def ground_state(omega: float, n: int, **options: object) -> jm.Result:
    """To the paper's tolerance."""
    problem = jm.problems.bose_einstein(harmonic, 500, omega, n, 16, **options)
    return jm.solve(problem, solver=jm.LBFGS(), tol=1e-4, max_steps=_BUDGET)


def refine(n: int, start: Array | None = None) -> list[jm.Result]:
    result = ground_state(_OMEGA, n, start=start)
    return [result] if n == _FINEST else [result, *refine(2 * n, result.x)]


def steps(result: jm.Result) -> str:
    return f"{result.steps}" + ("" if result.converged else "†")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_header("Coarsest mesh", "Steps on each mesh", f"Energy on {_FINEST}²", "Seconds")
    for coarsest in (16, 32, 64):
        results, seconds, _ = timed(functools.partial(refine, coarsest))
        counts = ", ".join(map(steps, results))
        print_row(f"{coarsest}²", counts, f"{results[-1].value:.6f}", f"{seconds:.1f}")

    meshes = (128, 192, 256)
    print()
    print_header("Ω", "Start", "Preconditioner", *(f"Steps on {n}²" for n in meshes))
    # With rotation, a common start that already has its vortices leads every mesh to one minimum.
    starts = {0: ("default", None), _OMEGA: ("the solution on 96²", ground_state(_OMEGA, 96).x)}
    for omega, (name, start) in starts.items():
        for choice in ("auto", None):
            results = [ground_state(omega, n, start=start, preconditioner=choice) for n in meshes]
            print_row(omega, name, choice, *map(steps, results))
    print(f"\n† short of the tolerance. The budget is {_BUDGET} steps.")


if __name__ == "__main__":
    main()
