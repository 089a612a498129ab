import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from sklearn.datasets import load_digits

import jaxmanifold as jm
from tests.training import riemannian, standard_promotion, train  # noqa: F401

KEY = jax.random.key(0)
V = np.array([3, 1, -0.2])


def decay(rate, steps=1500):
    return optax.cosine_decay_schedule(rate, steps)


SOUND = {
    "sgd": optax.sgd(0.05),
    "nesterov": optax.sgd(0.02, momentum=0.9, nesterov=True),
    "adam": optax.adam(decay(0.05)),
    "adamw": optax.adamw(decay(0.05)),
    "amsgrad": optax.amsgrad(0.05),
    "adabelief": optax.adabelief(decay(0.02)),
    "rmsprop": optax.rmsprop(decay(0.02)),
    "centred rmsprop": optax.rmsprop(decay(0.02), centered=True),
    "adagrad": optax.adagrad(0.3),
    "lion": optax.lion(decay(0.02)),
}


@pytest.mark.parametrize("name", SOUND)
def test_finds_the_minimum_where_renormalising_does_not(name):
    # Adam followed by renormalising ends at sign(v)/√3.
    x, _ = train(riemannian(SOUND[name], jm.Sphere(3)), lambda x: -V @ x, jnp.eye(3)[2], 1500)
    np.testing.assert_allclose(x, V / np.linalg.norm(V), atol=1e-4)


def test_float32_frame_does_not_drift():
    manifolds = [jm.Stiefel(8, 3, retraction=kind) for kind in ("polar", "qr", "cayley")]
    optimizer = riemannian(optax.adam(0.01), manifolds)
    start = [manifolds[0].random_point(KEY, jnp.float32)] * 3

    def step(carry, noise):
        params, state = carry
        updates, state = optimizer.update([noise] * 3, state, params)
        return (optax.apply_updates(params, updates), state), None

    noise = jax.random.normal(KEY, (20_000, 8, 3), jnp.float32)
    for x in jax.lax.scan(step, (start, optimizer.init(start)), noise)[0][0]:
        assert x.dtype == jnp.float32
        assert np.linalg.norm(x - start[0]) > 0.5
        x = np.asarray(x, float)
        assert np.linalg.norm(x.T @ x - np.eye(3)) < 8 * np.finfo(np.float32).eps


@pytest.mark.slow
@pytest.mark.parametrize("units", [1.0, 1e-12])
def test_every_kind_of_point_in_one_tree(units):
    rng = np.random.default_rng(0)
    a, c = rng.normal(size=(5, 4)), rng.normal(size=(4, 4))
    b, z = c @ c.T + np.eye(4), rng.normal(size=3) + 1j * rng.normal(size=3)
    manifolds = {
        "low": jm.FixedRank(5, 4, 2),
        "pair": jm.Product((jm.SPD(4), jm.GeneralizedStiefel(4, 1, b / units))),
        "phases": jm.Power(jm.Sphere(3), 2),
    }
    start = jm.Product(manifolds).random_point(KEY)
    start["pair"] = (units * start["pair"][0], start["pair"][1])
    start["phases"] += 0j

    def loss(p):
        return (
            jnp.sum((p["low"].dense() - a) ** 2)
            + jm.SPD(4).distance(p["pair"][0], units * b) ** 2
            - jnp.sum((a @ p["pair"][1]) ** 2) / units
            - jnp.sum(jnp.real(p["phases"] @ z.conj()))
        )

    end, _ = train(riemannian(optax.adam(decay(0.05)), manifolds), loss, start, 1500)
    u, s, vh = np.linalg.svd(a)
    np.testing.assert_allclose(end["low"].dense(), u[:, :2] * s[None, :2] @ vh[:2], atol=1e-4)
    np.testing.assert_allclose(end["pair"][0] / units, b, atol=1e-3)
    top = scipy.linalg.eigvalsh(a.T @ a, b)[-1]
    np.testing.assert_allclose(np.sum((a @ end["pair"][1]) ** 2) / units, top, rtol=1e-6)
    np.testing.assert_allclose(end["phases"], [z / np.linalg.norm(z)] * 2, atol=1e-4)


def test_momentum_is_transported():
    x, momentum = np.array([0.0, 0.6, 0.8]), np.zeros(3)
    optimizer = riemannian(optax.sgd(0.2, momentum=0.9), jm.Sphere(3))
    end, state = train(optimizer, lambda x: -V @ x, x, 3)
    for _ in range(3):
        momentum = 0.9 * momentum - V + x * (x @ V)
        x = (x - 0.2 * momentum) / np.linalg.norm(x - 0.2 * momentum)
        momentum -= x * (x @ momentum)
    np.testing.assert_allclose(end, x, atol=1e-14)
    np.testing.assert_allclose(optax.tree.get(state, "trace"), momentum, atol=1e-14)


def test_free_leaves_follow_the_plain_optimiser_and_a_prefix_covers_its_subtree():
    inner = optax.adamw(0.1, mu_dtype=jnp.bfloat16)
    params = {"free": {"a": jnp.ones(2), "b": jnp.ones(()), "c": None}, "unit": [V, -V]}

    def loss(p):
        return jnp.sum(jnp.sin(p["free"]["a"])) * p["free"]["b"] + p["unit"][0][1] + p["unit"][1][2]

    end, state = train(riemannian(inner, {"free": None, "unit": jm.Sphere(3)}), loss, params, 5)
    chex.assert_trees_all_close(end["free"], train(inner, loss, params, 5)[0]["free"], rtol=1e-14)
    np.testing.assert_allclose(np.linalg.norm(end["unit"], axis=1), 1, rtol=1e-15)
    for x, mu in zip(end["unit"], optax.tree.get(state, "mu")["unit"], strict=True):
        assert mu.dtype == jnp.bfloat16
        assert abs(x @ mu) < 2**-8 * jnp.linalg.norm(mu.astype(float))


def test_clipping_inside_sees_the_riemannian_gradient_and_outside_the_euclidean():
    x, gradient = jnp.array([1.0, 0]), jnp.array([4.0, -3])
    clip, sgd = optax.clip_by_global_norm(1.0), optax.sgd(optax.constant_schedule(1.0))
    for optimizer, length in [
        (riemannian(optax.chain(clip, sgd), jm.Sphere(2)), 1.0),
        (optax.chain(clip, riemannian(sgd, jm.Sphere(2))), 0.6),
    ]:
        y = optax.apply_updates(x, optimizer.update(gradient, optimizer.init(x), x)[0])
        np.testing.assert_allclose(y, np.array([1, length]) / np.hypot(1, length), rtol=1e-14)


def test_works_with_partition_accumulation_and_injected_rates():
    inner = optax.partition(
        {"a": optax.inject_hyperparams(optax.adam)(decay(0.05, 500)), "b": optax.sgd(0.05, 0.5)},
        {"x": "a", "y": "b"},
    )
    optimizer = optax.MultiSteps(riemannian(inner, jm.Sphere(3)), 2)
    start = {"x": jnp.eye(3)[2], "y": jnp.eye(3)[1]}
    end, _ = train(optimizer, lambda p: -V @ (p["x"] - p["y"]), start, 1000)
    np.testing.assert_allclose([end["x"], -end["y"]], [V / np.linalg.norm(V)] * 2, atol=1e-6)


def test_extra_arguments_reach_the_optimiser():
    optimizer, x = riemannian(optax.polyak_sgd(10.0), jm.Sphere(2)), jnp.array([1.0, 0])
    updates, _ = optimizer.update(jnp.array([7.0, -2]), optimizer.init(x), x, value=2.0)
    np.testing.assert_allclose(x + updates, [0.5**0.5] * 2, rtol=1e-14)


def test_first_update_projects_a_start_that_is_off_the_manifold():
    x = np.random.default_rng(0).normal(size=(6, 2))
    end, _ = train(riemannian(optax.adam(0.1), jm.Stiefel(6, 2)), jnp.sum, x, 1)
    np.testing.assert_allclose(end, scipy.linalg.polar(x)[0], atol=1e-14)


@pytest.mark.parametrize(("slope", "expected"), [(1.0, [0.5**0.5] * 2), (np.nan, [1, 0])])
def test_start_near_the_manifold_keeps_a_finite_gradient(slope, expected):
    optimizer = riemannian(optax.sgd(1.0), jm.Sphere(2))
    end, _ = train(optimizer, lambda x: -slope * x[1], np.array([1.01, 0]), 1)
    np.testing.assert_allclose(end, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("inner", "prox_step"),
    [
        (optax.sgd(0.1), 0.1),
        (optax.sgd(0.05, momentum=0.5), 0.1),
        (optax.sgd(optax.linear_schedule(0, 0.1, 20)), optax.linear_schedule(0, 0.1, 20)),
    ],
    ids=["sgd", "momentum", "warm-up from 0"],
)
def test_proximal_step_minimises_loss_plus_term_with_exact_zeros(inner, prox_step):
    v = np.array([3, 2, 1, 0.2, 0.1, 0.1, 0, 0, -0.1, -0.3])
    soft = np.sign(v) * np.maximum(np.abs(v) - 0.5, 0)
    manifolds = {"l1": jm.Stiefel(10, 1), "free": None, "positive": jm.Sphere(10), "plain": None}
    terms = {"l1": jm.L1(0.5), "free": jm.L1(0.5), "positive": jm.NonNegative(), "plain": None}
    u = jnp.ones(10) / 10**0.5

    def loss(p):
        fit = jnp.sum((p["free"] - v) ** 2 + (p["plain"] - v) ** 2) / 2
        return fit - v @ p["l1"][:, 0] - v @ p["positive"]

    optimizer = riemannian(inner, manifolds, regularizer=terms, prox_step=prox_step)
    end, _ = train(optimizer, loss, {"l1": u[:, None], "free": u, "positive": u, "plain": u}, 400)
    positive = np.maximum(v, 0) / np.linalg.norm(np.maximum(v, 0))
    # With no absolute tolerance, zeros must be exact.
    np.testing.assert_allclose(end["l1"][:, 0], soft / np.linalg.norm(soft), rtol=1e-8)
    np.testing.assert_allclose(end["free"], soft, rtol=1e-8)
    np.testing.assert_allclose(end["positive"], positive, atol=1e-8)
    assert np.all(end["positive"][-2:] == 0)
    np.testing.assert_allclose(end["plain"], v, atol=1e-8)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.complex128])
def test_noisy_proximal_steps_stay_feasible_and_sparse(dtype):
    manifold = jm.Stiefel(20, 3)
    optimizer = riemannian(optax.sgd(0.02), manifold, regularizer=jm.L1(1.0), prox_step=0.02)
    x = manifold.random_point(KEY, dtype)

    def step(carry, noise):
        updates, state = optimizer.update(0.3 * noise, carry[1], carry[0])
        x = optax.apply_updates(carry[0], updates)
        return (x, state), (manifold.feasibility(x), jnp.mean(x == 0))

    noise = jax.random.normal(KEY, (300, 20, 3), dtype)
    _, (feasibility, zeros) = jax.lax.scan(step, (x, optimizer.init(x)), noise)
    assert feasibility.max() < 64 * jnp.finfo(dtype).eps
    assert zeros[150:].min() > 0.8


def test_network_with_an_orthogonal_layer_learns_digits():
    images, labels = load_digits(return_X_y=True)
    images = np.float32(images / 16 - 0.3)
    frame = jm.Stiefel(64, 32)
    params = {
        "hidden": frame.random_point(KEY, jnp.float32),
        "head": (jnp.zeros((32, 10), jnp.float32), jnp.zeros((1, 10), jnp.float32)),
    }
    optimizer = riemannian(optax.adam(0.02), {"hidden": frame, "head": None})

    def logits(p, batch):
        return jax.nn.relu(batch @ p["hidden"]) @ p["head"][0] + p["head"][1]

    def loss(p, batch, targets):
        return optax.softmax_cross_entropy_with_integer_labels(logits(p, batch), targets).mean()

    def step(carry, batch):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], *batch), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    rng = np.random.default_rng(0)
    held_out, training = np.split(rng.permutation(len(labels)), [400])
    batches = rng.choice(training, (600, 64))
    start = params, optimizer.init(params)
    end = jax.lax.scan(step, start, (images[batches], labels[batches]))[0][0]
    assert np.mean(logits(end, images[held_out]).argmax(axis=1) == labels[held_out]) > 0.95
    assert np.linalg.norm(end["hidden"] - params["hidden"]) > 1
    np.testing.assert_allclose(end["hidden"].T @ end["hidden"], np.eye(32), atol=1e-6)


SGD, FRAME = optax.sgd(0.1), np.eye(3, 2)


@pytest.mark.parametrize(
    ("manifolds", "options", "params", "error", "message"),
    [
        ({"w": jm.Stiefel(4, 2)}, {}, {"w": FRAME}, ValueError, r"params\['w'\] has shape \(3, 2"),
        ({"v": jm.Stiefel(3, 2)}, {}, {"w": FRAME}, ValueError, "pytree prefix"),
        ({"w": "stiefel"}, {}, {"w": FRAME}, TypeError, "a manifold such as"),
        ({"w": [None]}, {}, {"w": FRAME}, TypeError, "a manifold such as"),
        (jm.FixedRank(3, 2, 1), {}, FRAME, ValueError, "LowRank"),
        (jm.Stiefel(3, 2), {}, 0 * FRAME, ValueError, "cannot be projected"),
        (jm.Stiefel(3, 2), {}, FRAME.astype(np.float16), TypeError, "float16"),
        (None, {"regularizer": jm.L1(1.0)}, FRAME, ValueError, "go together"),
        (None, {"prox_step": 0.1}, FRAME, ValueError, "go together"),
        (None, {"regularizer": jm.L1(1.0), "prox_step": -1}, FRAME, ValueError, "above 0"),
        (None, {"regularizer": 0.1, "prox_step": 1}, FRAME, TypeError, "a term such as"),
        (jm.Grassmann(3, 2), {"regularizer": jm.L1(1.0), "prox_step": 1}, FRAME, ValueError, "L1"),
    ],
)
def test_bad_input_is_named(manifolds, options, params, error, message):
    with pytest.raises(error, match=message):
        riemannian(SGD, manifolds, **options).init(params)


def test_misuse_is_named():
    with pytest.raises(TypeError, match="first argument"):
        riemannian(jm.Sphere(3), SGD)
    optimizer = riemannian(SGD, None)
    with pytest.raises(ValueError, match="needs the parameters"):
        optimizer.update(FRAME, optimizer.init(FRAME))
