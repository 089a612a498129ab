"""From a start that is threefold off, a fit can leap a pole or crawl down an endless valley."""

import numpy as np
import pytest

import jaxmanifold as jm
from bench.campaign.fits import FAMILIES
from bench.campaign.trials import cast, posed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seeds"),
    [
        ("Curve fits with L1", (16, 59, 372, 375, 379)),
        ("Curve fits with an equality", (28, 39, 112, 125, 130, 228, 389)),
    ],
)
def test_a_claim_is_of_a_minimiser(family, seeds):
    """In most of these draws, an offset hides the value from the line search."""
    converged = 0
    for seed in seeds:
        rng = np.random.default_rng([list(FAMILIES).index(family), seed])
        case = FAMILIES[family](rng, 1)
        scale = 10 ** (rng.uniform(-8, 8) * (rng.random() < 0.7))
        offset = scale * rng.choice([0, rng.choice([-1, 1]) * 10 ** rng.uniform(6, 8)])
        start = np.float32(case.solution * np.exp(rng.uniform(-1.2, 1.2, 3)))
        result = jm.solve(posed(case, *cast("float32", (case.data, scale, offset))), start)
        x = np.asarray(result.x, float)
        right = np.allclose(x / case.solution, 1, atol=max(0.01, 1.2e-6 * case.condition))
        assert not result.converged or right or case.is_minimiser(x), seed
        converged += bool(result.converged)
    assert converged > 0
