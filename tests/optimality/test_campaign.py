"""A slice of `make campaign`."""

import pytest

from bench.campaign.families import FAMILIES
from bench.campaign.trials import trial

QUICK = [("Euclidean", "float32"), ("Stiefel", "float64")]
# The rest take turns in the two precisions, since each is a program of its own.
OTHERS = [(name, ("float64", "float32")[index % 2]) for index, name in enumerate(FAMILIES)]


@pytest.mark.parametrize(
    ("family", "dtype"),
    [*QUICK, *(pytest.param(*row, marks=pytest.mark.slow) for row in OTHERS if row not in QUICK)],
)
def test_no_claim_is_false(family, dtype):
    outcomes = [trial(family, dtype, seed, differentiate=False) for seed in range(12)]
    assert [o for o in outcomes if o.false_claim] == []
    assert [o for o in outcomes if o.well_posed and not o.converged] == []
    ratios = [o.estimate_ratio for o in outcomes if o.estimate_ratio is not None]
    assert sum(1 / 3 <= ratio <= 3 for ratio in ratios) >= len(ratios) - 1 > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype"), [*QUICK, ("Curve fits", "float32"), ("Curve fits with L1", "float32")]
)
def test_no_derivative_is_wrong(family, dtype):
    outcomes = [trial(family, dtype, seed) for seed in range(30)]
    assert [o for o in outcomes if o.wrong_derivative or o.false_claim] == []
    assert sum(o.derivative_error is not None and o.derivative_error < 0.01 for o in outcomes) > 15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype", "seeds"),
    [
        pytest.param("FixedRank", "float32", (85, 94, 132, 174), id="a slight saddle"),
        pytest.param("Grassmann", "float32", (25,), id="a saddle as slight as the shift"),
        pytest.param("Grassmann", "float32", (7093,), id="a saddle that is slow to find"),
        pytest.param("Grassmann", "float64", (90051,), id="a saddle beyond the budget"),
        pytest.param("Curve fits", "float32", (90102,), id="a faint, curved valley"),
        pytest.param("Euclidean", "float32", (7082, 8363, 14821), id="far up a valley"),
        pytest.param("Curve fits with L1", "float32", (7051,), id="minute parameters"),
        pytest.param("Stiefel with equalities", "float64", (7034, 7049), id="a sagging penalty"),
        pytest.param("Curve fits", "float32", (30109,), id="a valley with no end"),
        pytest.param("Sphere with equalities", "float32", (30041,), id="a residual that stays"),
        pytest.param("Curve fits with L1, in one unit", "float32", (40030, 40035), id="a blur"),
        pytest.param("Euclidean with Box", "float32", (40030,), id="a bound all but met"),
        pytest.param("Curve fits with an equality", "float32", (50021, 50119), id="a flat fit"),
        pytest.param("Curve fits with an equality", "float32", (50050,), id="a leap over a pole"),
        pytest.param("Oblique", "float32", (135,), id="a light, flat column"),
        pytest.param("Curve fits", "float32", (49, 174), id="a Hessian that changes fast"),
        pytest.param("Curve fits on Positive", "float32", (148,), id="a peak thrown far away"),
        pytest.param("Sphere with equalities", "float32", (1138, 1140, 4337), id="a large penalty"),
        pytest.param("SPD, Bures-Wasserstein", "float32", (43, 4008), id="a curved metric"),
        pytest.param("SPD", "float32", (2276, 4455), id="an ill-conditioned point"),
    ],
)
def test_at_the_limit_of_the_precision(family, dtype, seeds):
    outcomes = [trial(family, dtype, seed) for seed in seeds]
    assert [o for o in outcomes if o.wrong_derivative or o.false_claim] == []
