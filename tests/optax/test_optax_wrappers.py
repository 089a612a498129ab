"""Each of optax's wrappers, inside the adapter and outside it."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmanifold as jm
from tests.training import riemannian, standard_promotion, train  # noqa: F401

SGD, MOMENTUM = optax.sgd(0.1), optax.sgd(0.1, momentum=0.5)
TARGET, SOFT = np.array([1, 0.3, -0.5]), np.array([0.9, 0.2, -0.4])
UNIT = np.array([0.48, 0.6, 0.64])
START = {"unit": UNIT, "rest": {"free": np.ones(3)}}
MANIFOLDS = {"unit": jm.Sphere(3), "rest": None}
ONLY_REST = {"unit": False, "rest": True}
LASSO = {"regularizer": jm.L1(0.1), "prox_step": 0.1}


def loss(params):
    return sum(jnp.sum((x - TARGET) ** 2) for x in jax.tree.leaves(params)) / 2


def heavy_ball(steps):
    """`MOMENTUM` on `loss` from `START`, in NumPy."""
    x, free, momentum, plain = UNIT, np.ones(3), 0, 0
    for _ in range(steps):
        momentum, plain = 0.5 * momentum - TARGET + x * (x @ TARGET), 0.5 * plain + free - TARGET
        x, free = (x - 0.1 * momentum) / np.linalg.norm(x - 0.1 * momentum), free - 0.1 * plain
        momentum = momentum - x * (x @ momentum)
    return {"unit": x, "rest": {"free": free}}


def accumulate(optimizer, k=2):
    return optax.MultiSteps(optimizer, k, accumulator_dtype=float)


# Each with the number of calls that make one step.
WRAPPERS = {
    "chain": (lambda o: optax.chain(optax.zero_nans(), o), 1),
    "named_chain": (lambda o: optax.named_chain(("clip", optax.clip(9.0)), ("step", o)), 1),
    "MultiSteps": (lambda o: accumulate(o).gradient_transformation(), 2),
    "apply_if_finite": (lambda o: optax.apply_if_finite(o, 3), 1),
    "conditionally_mask": (lambda o: optax.conditionally_mask(o, lambda k: k % 2 == 1), 2),
    "conditionally_transform": (lambda o: optax.conditionally_transform(o, lambda k: k >= 0), 1),
    "inject_hyperparams": (lambda o: optax.inject_hyperparams(lambda unused: o)(1.0), 1),
    "masked": (
        lambda o: optax.chain(
            optax.masked(o, {"unit": True, "rest": False}), optax.masked(o, ONLY_REST)
        ),
        1,
    ),
    "partition": (lambda o: optax.partition({0: o, 1: o}, {"unit": 0, "rest": 1}), 1),
}
AVERAGE_NORM = optax.monitor({"norm": optax.measure_with_ema(optax.tree.norm, 0.9)})


@pytest.mark.parametrize("side", ["inside", "outside"])
@pytest.mark.parametrize("name", WRAPPERS)
def test_wrapper_leaves_the_steps_as_they_are(name, side):
    wrap, calls = WRAPPERS[name]
    manifolds = {"unit": jm.Sphere(3), "rest": {"free": None}}
    if side == "inside":
        optimizer = riemannian(wrap(MOMENTUM), manifolds)
    else:
        optimizer = wrap(riemannian(MOMENTUM, manifolds))
    end, _ = train(optimizer, loss, START, 3 * calls)
    chex.assert_trees_all_close(end, heavy_ball(3), rtol=1e-13)


@pytest.mark.parametrize(
    "inner",
    [optax.flatten(MOMENTUM), optax.chain(AVERAGE_NORM, MOMENTUM)],
    ids=["flatten", "monitor"],
)
def test_state_with_a_layout_of_its_own(inner):
    optimizer = riemannian(inner, MANIFOLDS)
    end, state = START, optimizer.init(START)
    for _ in range(3):  # A monitor's state grows in the first step, which `scan` does not allow.
        updates, state = optimizer.update(jax.grad(loss)(end), state, end)
        end = optax.apply_updates(end, updates)
    chex.assert_trees_all_close(end, heavy_ball(3), rtol=1e-13)


@pytest.mark.slow
def test_flattened_adam_is_adam():
    start = {"w": np.eye(2, 3), "b": np.ones(3)}
    manifolds, adam = {"w": jm.Stiefel(3, 2), "b": None}, optax.adam(0.1)
    ends = [
        train(riemannian(o, manifolds), lambda p: loss([*p["w"], p["b"]]), start, 3)[0]
        for o in (adam, optax.flatten(adam))
    ]
    chex.assert_trees_all_close(*ends, rtol=1e-12)


def lasso_step(x, step):
    moved = x - 0.1 * (x - TARGET)
    return np.sign(moved) * np.maximum(np.abs(moved) - 0.1 * step, 0)


SKIPPING = {
    "MultiSteps": optax.MultiSteps(SGD, 4).gradient_transformation(),
    "apply_every": optax.chain(optax.sgd(0.025), optax.apply_every(4)),
    "conditionally_mask": optax.conditionally_mask(SGD, lambda k: k % 4 == 3),
}


@pytest.mark.parametrize("name", SKIPPING)
def test_skipped_steps_have_no_proximal_step(name):
    end, _ = train(riemannian(SKIPPING[name], None, **LASSO), loss, np.zeros(3), 1000)
    np.testing.assert_allclose(end, SOFT, atol=1e-7)  # MultiSteps accumulates in float32.


@pytest.mark.slow
def test_accumulation_with_a_term_on_a_manifold():
    inner = accumulate(SGD).gradient_transformation()
    end, _ = train(riemannian(inner, jm.Sphere(3), **LASSO), loss, UNIT, 600)
    np.testing.assert_allclose(end, SOFT / np.linalg.norm(SOFT), atol=1e-8)


def test_bare_multisteps_works_and_passes_extra_arguments():
    optimizer = jm.optax.riemannian(optax.MultiSteps(optax.polyak_sgd(10.0), 1), jm.Sphere(2))
    x = jnp.array([1.0, 0])
    updates, _ = optimizer.update(jnp.array([7.0, -2]), optimizer.init(x), x, value=2.0)
    np.testing.assert_allclose(x + updates, [0.5**0.5] * 2, rtol=1e-14)


@pytest.mark.parametrize("warm_up", [False, True])
def test_schedule_of_the_proximal_step_keeps_time_with_the_optimiser(warm_up):
    rate = (lambda k: 0.1 * (k > 0)) if warm_up else 0.1
    inner = accumulate(optax.sgd(rate), 3).gradient_transformation()
    optimizer = riemannian(inner, None, regularizer=jm.L1(0.1), prox_step=lambda k: 0.1 * k)
    first = np.ones(3) if warm_up else lasso_step(np.ones(3), 0)
    end, state = train(optimizer, loss, np.ones(3), 9)
    np.testing.assert_allclose(end, lasso_step(lasso_step(first, 0.1), 0.2), rtol=1e-13)
    assert state.steps == 3


@pytest.mark.parametrize(
    ("inner", "bad"),
    [
        (optax.apply_if_finite(SGD, 3), np.nan),
        (
            optax.MultiSteps(
                SGD, 1, should_skip_update_fn=lambda *a: optax.skip_large_updates(*a, 100.0)
            ).gradient_transformation(),
            1e3,
        ),
    ],
    ids=["not finite", "large"],
)
def test_rejected_gradient_moves_nothing(inner, bad):
    end, _ = train(riemannian(inner, None, **LASSO), lambda x: bad * x[0], TARGET, 2)
    np.testing.assert_array_equal(end, TARGET)


FREEZING = {
    "set_to_zero": lambda make: make(optax.set_to_zero()),
    "freeze": lambda make: make(optax.chain(SGD, optax.freeze({"a": True, "b": False}))),
    "freeze first": lambda make: make(optax.chain(optax.freeze({"a": True, "b": False}), MOMENTUM)),
    "freeze outside": lambda make: optax.chain(make(SGD), optax.freeze({"a": True, "b": False})),
    "selective_transform": lambda make: make(
        optax.selective_transform(SGD, freeze_mask={"a": True, "b": False})
    ),
    "selective_transform outside": lambda make: optax.selective_transform(
        make(SGD), freeze_mask={"a": True, "b": False}
    ),
}


@pytest.mark.parametrize("name", FREEZING)
def test_frozen_parameters_stay(name):
    optimizer = FREEZING[name](lambda inner: riemannian(inner, None, **LASSO))
    end, _ = train(optimizer, loss, {"a": UNIT, "b": UNIT}, 1)
    np.testing.assert_array_equal(end["a"], UNIT)
    expected = UNIT if name == "set_to_zero" else lasso_step(UNIT, 0.1)
    np.testing.assert_allclose(end["b"], expected, rtol=1e-14)


def test_frozen_points_keep_every_bit():
    start = [np.linalg.qr(np.random.default_rng(0).normal(size=(5, 2)))[0], UNIT]
    optimizer = riemannian(
        optax.set_to_zero(),
        [jm.Stiefel(5, 2), jm.Sphere(3)],
        regularizer=[None, jm.L1(0.1)],
        prox_step=0.1,
    )
    chex.assert_trees_all_equal(train(optimizer, optax.tree.sum, start, 5)[0], start)


@pytest.mark.parametrize(
    ("inner", "cost"),
    [(SGD, loss), (optax.chain(optax.add_decayed_weights(1.0), SGD), lambda x: -TARGET @ x)],
    ids=["flat loss", "balanced by weight decay"],
)
def test_term_acts_where_the_direction_happens_to_be_zero(inner, cost):
    end, _ = train(riemannian(inner, None, **LASSO), cost, TARGET, 1)
    np.testing.assert_allclose(end, [0.99, 0.29, -0.49], rtol=1e-14)


@pytest.mark.slow
def test_injected_proximal_step_may_warm_up_from_zero():
    def make(rate):
        return riemannian(optax.sgd(rate), None, regularizer=jm.L1(0.1), prox_step=rate)

    optimizer = optax.inject_hyperparams(make)(optax.linear_schedule(0, 0.1, 1))
    assert optimizer.init(UNIT).hyperparams["rate"] == 0
    np.testing.assert_allclose(train(optimizer, loss, UNIT, 2)[0], lasso_step(UNIT, 0.1), 1e-7)


def test_map_params_reaches_the_moments_and_no_counter():
    optimizer = riemannian(optax.adam(0.1), MANIFOLDS, **LASSO)
    state = optax.tree.map_params(optimizer, jnp.add, optimizer.init(START), START)
    for moment in ("mu", "nu"):
        chex.assert_trees_all_equal(optax.tree.get(state, moment), START)
    assert state.steps == optax.tree.get(state, "count") == 0


@pytest.mark.slow
def test_lookahead_outside_ends_at_the_minimiser():
    optimizer = optax.lookahead(riemannian(SGD, jm.Sphere(3)), 5, 0.5)

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(loss)(carry[0].fast), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    start = optax.LookaheadParams.init_synced(UNIT)
    end = jax.lax.scan(step, (start, optimizer.init(start)), length=600)[0][0]
    np.testing.assert_allclose(end.slow, TARGET / np.linalg.norm(TARGET), atol=1e-8)


def test_schedule_free_outside_ends_at_the_minimiser():
    optimizer = optax.contrib.schedule_free(riemannian(SGD, jm.Sphere(3)), 0.1)
    end, state = train(optimizer, loss, UNIT, 5000)
    end = optax.contrib.schedule_free_eval_params(state, end)
    np.testing.assert_allclose(end, TARGET / np.linalg.norm(TARGET), atol=1e-4)


UNSOUND = {
    "schedule_free": optax.contrib.schedule_free(SGD, 0.1),
    "sam": optax.contrib.sam(SGD, SGD),
    "mechanic": optax.contrib.mechanize(SGD),
    "lbfgs": optax.lbfgs(0.1, linesearch=None),
    "backtracking": optax.chain(SGD, optax.scale_by_backtracking_linesearch(5, store_grad=True)),
    "zoom": optax.chain(SGD, optax.scale_by_zoom_linesearch(5)),
}


@pytest.mark.parametrize("name", UNSOUND)
def test_unsound_optimiser_is_refused_but_for_free_parameters(name):
    with pytest.raises(ValueError, match=rf"{name}.*params\['unit'\].*optax.partition"):
        riemannian(optax.apply_if_finite(UNSOUND[name], 3), MANIFOLDS).init(START)
    with pytest.raises(ValueError, match=name):
        riemannian(UNSOUND[name], None, **LASSO).init(START)
    inner = optax.partition({0: SGD, 1: UNSOUND[name]}, {"unit": 0, "rest": 1})
    riemannian(inner, MANIFOLDS).init(START)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (riemannian(optax.lookahead(SGD, 5, 0.5), MANIFOLDS), "lookahead.*outside"),
        (optax.flatten(riemannian(SGD, MANIFOLDS)), "flatten.*inside"),
        (optax.flatten(riemannian(SGD, jm.Sphere(3))), "flatten.*inside"),
        (riemannian(optax.masked(optax.flatten(MOMENTUM), ONLY_REST), MANIFOLDS), "flatten around"),
    ],
)
def test_wrapper_in_the_wrong_place_is_named(optimizer, message):
    with pytest.raises((TypeError, ValueError), match=message):
        train(optimizer, loss, START, 1)
