"""Each of Pymanopt's manifolds has a counterpart here, which reaches the same value."""

import json

import jax
import pytest

import jaxmanifold as jm
from tests import scripts
from tests.manifolds.pymanopt_jobs import JOBS, misfit
from tests.test_manual import names, table

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("pymanopt")]

COUNTERPARTS = {
    theirs: names(row[1])[0]
    for row in table("pymanopt.md", "`pymanopt.manifolds`")[1:]
    for theirs in names(row[0])
}


@pytest.fixture(scope="module")
def their_values():
    # Importing Pymanopt turns on x64 for a whole process.
    return json.loads(scripts.run("-m", "tests.manifolds.pymanopt_jobs"))


@pytest.mark.parametrize("name", COUNTERPARTS)
def test_both_libraries_reach_the_same_value(name, their_values):
    job = JOBS[name]
    assert type(job.manifold).__name__ == COUNTERPARTS[name]
    problem = jm.Problem(job.manifold, lambda x, a: misfit(job.ours(x), a), (job.target,))
    result = jm.solve(problem, key=jax.random.key(0), tol=1e-7)
    assert result.converged
    assert result.value > 1e-4
    assert result.value == pytest.approx(their_values[name], rel=1e-8)
