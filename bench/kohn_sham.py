"""Kohn-Sham ground states beside eminus, or benzene alone. Prints a Markdown table.

Both times include setting the problem up. We run with no options, to the default tolerance;
eminus is timed to the first step whose energy is within 1e-7 hartree.
"""

import argparse
import subprocess
import sys

import jax

import jaxmanifold as jm
from bench.molecules import BENZENE, SYSTEMS, System
from bench.timing import peak_gigabytes, print_header, print_row, timed


def ground_state(system: System) -> jm.Result:
    return jm.solve(jm.problems.kohn_sham(*system.arguments))


def race(names: list[str]) -> None:
    ours = "Steps", "Seconds", "Compile, s", "Error, Ha"
    print_header("System", *ours, "eminus: steps", "Seconds", "Error, Ha", "Lead")
    for name in names:
        system = SYSTEMS[name]
        result, seconds, compiling = timed(lambda system=system: ground_state(system), 3)
        command = [sys.executable, "-m", "bench.eminus_peer", name]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        peer_steps, peer_seconds, peer_energy = map(float, output.split()[-3:])
        print_row(
            name,
            result.steps,
            f"{seconds:.3f}",
            f"{compiling:.1f}",
            f"{abs(result.value - system.energy):.0e}",
            int(peer_steps),
            f"{peer_seconds:.3f}",
            f"{abs(peer_energy - system.energy):.0e}",
            f"{peer_seconds / seconds:.1f}",
        )


def benzene() -> None:
    result, seconds, compiling = timed(lambda: ground_state(BENZENE))
    problem = jm.problems.kohn_sham(*BENZENE.arguments)
    grid = jm.problems.electronic_structure(problem, result.x).density.shape
    sizes = "Plane waves × orbitals", "Grid"
    print_header(*sizes, "Status", "Energy, Ha", "Steps", "Seconds", "Compile, s", "Peak, GB")
    print_row(
        *("×".join(map(str, shape)) for shape in (result.x.shape, grid)),
        jm.Status(int(result.status)).name,
        f"{result.value:.8f}",
        result.steps,
        f"{seconds:.1f}",
        f"{compiling:.1f}",
        f"{peak_gigabytes():.2f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="*", help=f"of {', '.join(SYSTEMS)}; default H2O and Si8")
    parser.add_argument("--benzene", action="store_true", help="time and memory on benzene")
    options = parser.parse_args()
    if unknown := set(options.systems) - set(SYSTEMS):
        parser.error(f"unknown systems: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    if options.benzene:
        benzene()
    else:
        race(options.systems or ["H2O", "Si8"])


if __name__ == "__main__":
    main()
