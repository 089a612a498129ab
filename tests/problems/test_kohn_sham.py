"""References are from eminus 3.3.0, unless a test says otherwise:

atoms = Atoms(elements, positions, ecut, a=cell, unrestricted=False)
atoms.s = grid
SCF(atoms, xc="lda,vwn", etol=1e-11, opt={"pccg": 500}).run()
"""

import functools

import jax
import numpy as np
import pytest

import jaxmanifold as jm
from bench.molecules import SYSTEMS
from jaxmanifold.problems import electronic_structure, kohn_sham
from tests import problem_checks as shared

pytestmark = pytest.mark.slow

SKEW = np.array([[7, 0.5, 0], [1, 7.5, 0.3], [-0.4, 0.9, 8]])
GRID = (18, 20, 21)
AMMONIA = np.array([[1, 2, 3], [2.8, 2, 2.3], [0.1, 3.5, 2.3], [0.2, 0.4, 2.4]])
# No real element: it has every kind of term that the format allows.
INVENTED = """
X invented
2 2
0.5 4 -3.0 0.8 -0.1 0.01
4
0.5 3 3.8 -0.4 -0.3  # s
          1.1  0.8
              -1.3
0.6 2 1.4 0.3
         -0.6
0.8 1 0.2
0.7 1 -0.5
"""


def ammonia(positions=AMMONIA, **options):
    return kohn_sham(["N", "H", "H", "H"], positions, SKEW, 6, GRID, **options)


@functools.cache
def ground_state():
    return jm.solve(ammonia())


@jax.jit
def energy(problem, x):
    return problem.cost(x, *problem.args)


@pytest.mark.parametrize("name", ["H2", "CH4", "H2O", "Si2"])
def test_reaches_the_reference_energy(name):
    result = jm.solve(kohn_sham(*SYSTEMS[name].arguments))
    assert result.converged
    assert result.value == pytest.approx(SYSTEMS[name].energy, abs=1e-9)


# eminus has no Perdew-Zunger correlation; that value is from a separate NumPy program.
@pytest.mark.parametrize(
    ("correlation", "value"), [("pw92", -15.6126453387), ("pz81", -15.6118441501)]
)
def test_other_correlations(correlation, value):
    problem = kohn_sham(*SYSTEMS["H2O"].arguments, correlation=correlation)
    assert jm.solve(problem).value == pytest.approx(value, abs=1e-8)


def test_nitrogen_in_a_skew_cell_with_its_terms_density_and_levels():
    result = ground_state()
    assert result.value == pytest.approx(-10.470719351566524, abs=1e-8)
    found = electronic_structure(ammonia(), result.x)
    terms = {
        "kinetic": 6.76162793,
        "hartree": 5.86540418,
        "local": -18.50618146,
        "nonlocal": 1.58467532,
        "xc": -3.35438336,
        "ewald": -2.82186196,
    }
    # eminus stops on the total, so its other figures have about half as many digits.
    assert found.energies == pytest.approx(terms, abs=1e-5)
    assert abs(sum(found.energies.values()) - result.value) < 1e-12
    levels = [-0.7406439, -0.29579814, -0.26667009, -0.10571769]
    np.testing.assert_allclose(found.orbital_energies, levels, atol=1e-6)
    np.testing.assert_allclose(found.density[[2, 8], 4, [8, 2]], [0.2016657, 0.0146564], atol=1e-6)
    assert found.density.mean() * np.linalg.det(SKEW) == pytest.approx(8)


def test_an_element_of_the_callers_on_a_grid_that_aliases():
    positions, cell = [[0, 0, 0], [2.5, 2.6, 2.7]], 5.13 * (1 - np.eye(3))
    problem = kohn_sham(
        ["X", "X"], positions, cell, 4, (10, 12, 12), pseudopotentials={"X": INVENTED}
    )
    assert jm.solve(problem).value == pytest.approx(-6.948853303863413, abs=1e-8)


def test_shifts_by_grid_and_lattice_vectors_change_nothing():
    shifted = AMMONIA + np.array([3, -5, 8]) / GRID @ SKEW
    shifted[1] += np.array([7, 0, -3]) @ SKEW
    assert abs(jm.solve(ammonia(shifted)).value - ground_state().value) < 1e-11


def test_mixing_the_orbitals_changes_nothing():
    problem = ammonia()
    unitary = jm.Stiefel(4, 4).random_point(jax.random.key(0), complex)
    mixed = energy(problem, problem.start @ unitary)
    assert abs(mixed - energy(problem, problem.start)) < 1e-12


def test_the_preconditioner_cuts_the_steps():
    plain = jm.solve(ammonia(preconditioner=None))
    assert plain.converged
    assert int(ground_state().steps) < 0.7 * int(plain.steps)
    shared.assert_preconditioner_is_positive_definite(ammonia())


def test_float32_follows_the_positions():
    result = jm.solve(ammonia(AMMONIA.astype(np.float32)))
    assert result.converged
    assert result.x.dtype == np.complex64
    assert result.value == pytest.approx(-10.470719, abs=1e-4)


def test_new_positions_share_a_program():
    shared.assert_one_program(ammonia(), ammonia(1.1 * AMMONIA))


def test_the_default_grid_resolves_the_density():
    """The Hartree energy is then exact, so that a finer grid does not change it."""
    default, finer = (kohn_sham(["N", "H", "H", "H"], AMMONIA, SKEW, 6, n) for n in (None, 25))
    hartree = [electronic_structure(p, default.start).energies["hartree"] for p in (default, finer)]
    assert abs(hartree[0] - hartree[1]) < 1e-12


def test_forces_by_differentiation_match_finite_differences():
    gradient = jax.jit(jax.grad(lambda r: jm.solve(ammonia(r), tol=1e-9).value))(AMMONIA)
    step = 1e-4
    for move in np.eye(12)[[0, 5, 7]].reshape(-1, 4, 3):
        ahead, behind = (jm.solve(ammonia(AMMONIA + s * move)).value for s in (step, -step))
        assert abs(np.vdot(gradient, move)) > 1e-3
        assert abs(np.vdot(gradient, move) - (ahead - behind) / (2 * step)) < 1e-7


def test_traced_positions_that_are_bad_spoil_the_cost_and_not_the_start():
    batch = np.array([np.zeros((4, 3)), np.full((4, 3), np.nan)])
    starts, values = jax.vmap(lambda r: ((p := ammonia(r)).start, energy(p, p.start)))(batch)
    assert np.isfinite(starts).all()
    assert not np.isfinite(values).any()


def hydrogen_and(element, **options):
    positions = np.eye(3)
    return jax.tree.leaves(kohn_sham([element, "H", "h"], positions, 5 * np.eye(3), 1, **options))


SILICON = """Si GTH-PADE-q4 GTH-LDA-q4
    2    2
     0.44000000    1    -7.33610297
    2
     0.42273813    2     5.90692831    -1.26189397
                                        3.25819622
     0.48427842    1     2.72701346
"""


@pytest.mark.parametrize(
    ("element", "given"),
    [
        ("SI", {}),
        (" si", {}),
        (
            "Si",
            {"Si": SILICON.replace("0.44000000", "4.4D-01").replace("0.48427842", "48.427842d-2")},
        ),
        ("Si", {"Si": "\ufeff# saved on Windows\r\n" + SILICON.replace("\n", " ! a remark\r\n")}),
        ("si_2", {"SI_2": SILICON}),
    ],
)
def test_symbols_and_entries_as_people_write_them(element, given):
    found = hydrogen_and(element, pseudopotentials=given)
    for pair in zip(found, hydrogen_and("Si"), strict=True):
        np.testing.assert_array_equal(*pair)


def test_the_entry_of_another_element_gets_a_warning():
    with pytest.warns(UserWarning, match=r"pseudopotentials\['Si'\] is titled 'Al'") as caught:
        hydrogen_and("Si", pseudopotentials={"Si": SILICON.replace("Si", "Al")})
    assert caught[0].filename == __file__


def entry(old, new):
    return {"pseudopotentials": {"H": INVENTED.replace(old, new)}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"elements": ["H", "Fe"]}, r"elements\[1\] is 'Fe', but only H, C, N, O, Si are known"),
        ({"elements": "HH"}, "elements must be a list"),
        ({"elements": ["H", "C"]}, "5 valence electrons, an odd number"),
        ({"positions": [[0, 0, 0], [0, 6, 0]]}, "Atoms 0 and 1 coincide"),
        ({"positions": [[0, 0, 0], [0, np.nan, 0]]}, r"positions\[1, 1\] is nan"),
        ({"positions": np.eye(3)}, r"positions must have shape \(2, 3\)"),
        ({"cell": [[1, 0, 0], [0, 1, 0], [1, 1, 0]]}, "cell is singular"),
        ({"cell": 6}, r"cell must have shape \(3, 3\)"),
        ({"grid": (8, 4, 8)}, r"grid \(8, 4, 8\) is too coarse.*at least \(5, 5, 5\)"),
        ({"grid": (8, 8)}, "grid must be one size or three"),
        ({"ecut": 0}, "ecut is 0"),
        ({"elements": ["O", "O"], "ecut": 0.1}, "1 plane waves for 6 orbitals"),
        ({"correlation": "pbe"}, "correlation must be one of"),
        ({"pseudopotentials": INVENTED}, "pseudopotentials must map symbols to text"),
        (entry("0.7 1 -0.5", ""), r"pseudopotentials\['H'\].*ends early"),
        (entry("-0.5", "-0.5 9"), "'9' follows the last projector"),
        (entry("0.8 1", "0 1"), "a radius is 0.0"),
    ],
)
def test_bad_data_is_named(changes, message):
    good = {"elements": ["H", "H"], "positions": np.eye(2, 3), "cell": 6 * np.eye(3), "ecut": 3}
    with pytest.raises((ValueError, TypeError), match=message):
        kohn_sham(**good | changes)


def test_a_traced_cell_and_a_foreign_problem_are_refused():
    with pytest.raises(TypeError, match="cell fixes the size of the basis"):
        jax.jit(lambda cell: kohn_sham(["H", "H"], np.eye(2, 3), cell, 3))(SKEW)
    with pytest.raises(TypeError, match="takes a problem from kohn_sham"):
        electronic_structure(jm.problems.compressed_modes(4, 1, 0.1), np.ones((4, 1)))
