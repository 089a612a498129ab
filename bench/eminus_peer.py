"""eminus on one system, in a process that never imports JAX. Prints steps, seconds and energy."""

import sys
import time

from eminus import SCF, Atoms

from bench.molecules import ACCURACY, SYSTEMS, System


def first_accurate_step(system: System) -> tuple[int, float, float]:
    began, times, energies = time.perf_counter(), [], []
    atoms = Atoms(
        system.elements, system.positions, system.ecut, a=system.cell, unrestricted=False, verbose=0
    )
    atoms.s = system.grid
    scf = SCF(atoms, xc="lda,vwn", etol=ACCURACY / 100, opt={"pccg": 300})

    def record(scf: SCF, step: int) -> None:
        times.append(time.perf_counter() - began)
        energies.append(scf.energies.Etot)

    scf.callback = record
    scf.run()
    # The callback comes just before a step's energy is computed, and so sees the one before.
    steps = enumerate(zip(times, energies[1:], strict=False))
    return next((i, t, e) for i, (t, e) in steps if abs(e - system.energy) < ACCURACY)


if __name__ == "__main__":
    print(*min(first_accurate_step(SYSTEMS[sys.argv[1]]) for _ in range(2)))
