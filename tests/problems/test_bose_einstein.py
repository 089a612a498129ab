import jax
import numpy as np
import pytest

import jaxmanifold as jm
from jaxmanifold.problems import bose_einstein
from tests import problem_checks as shared

pytestmark = pytest.mark.slow


def harmonic(x, y):
    return (x**2 + y**2) / 2


def quartic(x, y):
    return -0.1 * (x**2 + y**2) + 0.3 * harmonic(x, y) ** 2


def mesh(n, half_width):
    nodes = np.linspace(-half_width, half_width, n, endpoint=False)
    return np.meshgrid(nodes, nodes, indexing="ij")


@pytest.mark.parametrize(
    ("potential", "beta", "n", "half_width", "energy"),
    [
        (harmonic, 500, 64, 16, 8.5118443475),
        (harmonic, 1000, 64, 16, 11.9717732363),
        (quartic, 500, 64, 16, 9.3847027510),
        (quartic, 1000, 64, 16, 14.9347880858),
        (harmonic, 500, 128, 16, 8.5118448379),
        (quartic, 1000, 128, 16, 14.9351230563),
        (quartic, 500, 64, 10, 9.3849274451),
        (quartic, 1000, 64, 12, 14.9351199694),
    ],
)
def test_reaches_the_energy_of_an_independent_solver(potential, beta, n, half_width, energy):
    result = jm.solve(bose_einstein(potential, beta, 0, n, half_width))
    assert result.converged
    assert result.value == pytest.approx(energy, rel=1e-10)


@pytest.mark.parametrize("winding", [1, -1])
def test_rotation_favours_the_vortex_that_turns_with_it(winding):
    x, y = mesh(64, 8)
    vortex = (x + 1j * winding * y) * np.exp(-harmonic(x, y))
    problem = bose_einstein(harmonic, 0, 0.3, 64, 8, start=vortex)
    assert problem.cost(problem.start, *problem.args) == pytest.approx(2 - 0.3 * winding)


@pytest.mark.parametrize(
    ("frequencies", "omega", "n", "half_width"),
    [([1.5], 0, (48,), 7), ([1, 1.5, 4], 0.4, [28, 24, 20], (6.5, 5, 2.8))],
)
def test_an_ideal_gas_has_half_the_sum_of_its_frequencies(frequencies, omega, n, half_width):
    def trap(*axes):
        return sum((w * x) ** 2 for w, x in zip(frequencies, axes, strict=True)) / 2

    # The normal modes of the classical motion in the rotating frame.
    d = len(n)
    turn = omega * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])[:d, :d]
    motion = np.block([[turn, np.eye(d)], [-np.diag(np.square(frequencies)), turn]])
    result = jm.solve(bose_einstein(trap, 0, omega, n, half_width))
    assert result.converged
    assert result.x.shape == tuple(n)
    assert result.value == pytest.approx(np.abs(np.linalg.eigvals(motion)).sum() / 4, rel=1e-9)


def test_attraction_in_one_dimension_makes_a_soliton():
    problem = bose_einstein(np.zeros(256), -4, 0, (256,), 8)
    assert jm.solve(problem).value == pytest.approx(-(4**2) / 24, rel=1e-10)


def test_a_gaussian_in_three_dimensions_has_its_energy_after_refinement():
    def build(n, **options):
        return bose_einstein(lambda x, y, z: harmonic(x, y) + z**2 / 2, 7, 0, n, 6, **options)

    problem = build((32, 30, 36), start=build((26, 24, 25)).start)
    energy = 1.5 + 7 / 2 / (2 * np.pi) ** 1.5
    assert problem.cost(problem.start, *problem.args) == pytest.approx(energy, rel=1e-10)


def test_a_traced_rotation_in_one_dimension_is_not_ignored():
    def energy(omega):
        problem = bose_einstein(np.zeros(4), 0, omega, (4,), 1)
        return problem.cost(problem.start, *problem.args)

    assert np.isnan(jax.vmap(energy)(np.array([0, 0.1]))).tolist() == [False, True]


def test_the_first_axis_is_x():
    def elliptic(x, y):
        return ((x - 1) ** 2 + 4 * y**2) / 2

    x, y = mesh(64, 8)
    ground = np.exp(-((x - 1) ** 2) / 2 - y**2)
    for potential in (elliptic, elliptic(x, y)):
        result = jm.solve(bose_einstein(potential, 0, 0, 64, 8))
        assert result.value == pytest.approx(1.5, rel=1e-10)
        np.testing.assert_allclose(np.abs(result.x), ground / np.linalg.norm(ground), atol=1e-6)


@pytest.mark.parametrize(("coarse", "fine"), [(8, 16), (9, 14), (8, 11), (16, 8)])
def test_a_start_on_another_mesh_is_interpolated(coarse, fine):
    def wave(n):
        x, y = mesh(n, np.pi)
        values = np.exp(1j * (x - 3 * y)) + np.cos(4 * x) + 0.5 * np.sin(2 * y)
        return values / np.linalg.norm(values)

    problem = bose_einstein(harmonic, 1, 0, fine, np.pi, start=wave(coarse))
    np.testing.assert_allclose(problem.start, wave(fine), atol=1e-14)


def test_the_preconditioner_keeps_the_steps_level_as_the_mesh_is_refined():
    coarse, fine = (jm.solve(bose_einstein(quartic, 500, 0, n, 16), tol=1e-6) for n in (64, 128))
    plain = jm.solve(bose_einstein(quartic, 500, 0, 64, 16, preconditioner=None), tol=1e-6)
    assert int(fine.steps) < 1.5 * int(coarse.steps) < int(plain.steps) / 2


def test_float32_follows_the_potential():
    result = jm.solve(bose_einstein(harmonic(*mesh(64, 16)).astype(np.float32), 500, 0, 64, 16))
    assert result.converged
    assert result.x.dtype == np.complex64
    assert result.value == pytest.approx(8.5118443475, rel=1e-5)


def test_gradient_and_preconditioner():
    problem = bose_einstein(quartic, 50, 0.4, 12, 5)
    shared.assert_gradient_matches_autodiff(problem)
    shared.assert_preconditioner_is_positive_definite(problem)
    shared.assert_lowers_for_accelerators(problem)
    shared.assert_one_program(problem, bose_einstein(harmonic, 0.5, 0, 12, 6.5))


def test_the_energy_is_differentiable_in_every_number():
    shared.assert_value_derivative_matches_differences(
        lambda t: bose_einstein(lambda x, y: t * x**2 + y**2, 5 * t, 0.1 * t, 12, 4 * t), 1.2
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"potential": np.zeros((4, 5))}, r"potential must have shape \(4, 4\)"),
        ({"potential": lambda x, y: 1 / x}, r"potential\[2, 0\] is inf"),
        ({"potential": jax.lax.complex}, "potential must be a real"),
        ({"beta": np.nan}, "beta is nan"),
        ({"omega": [0, 1]}, "omega must be a scalar"),
        ({"half_width": 0}, "half_width is 0"),
        ({"half_width": (1, 2, 3)}, "one for each axis"),
        ({"n": (4, 4, 4, 4)}, "one to three sizes"),
        ({"n": (4, 0)}, r"n\[1\] must be at least 1"),
        ({"n": (4,), "omega": 0.5}, "omega must be 0 in one dimension"),
        ({"start": np.ones(4)}, "start must be a matrix"),
    ],
)
def test_bad_data_is_named(changes, message):
    good = {"potential": harmonic, "beta": 1, "omega": 0, "n": 4, "half_width": 2}
    with pytest.raises((ValueError, TypeError), match=message):
        bose_einstein(**good | changes)
