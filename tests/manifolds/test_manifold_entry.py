"""What calling a manifold, a term or a matrix function directly promises."""

import contextlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmanifold as jm
from tests.manifold_table import ROWS

KEY = jax.random.key(0)
METHODS = [name for name in dir(jm.Euclidean) if name[0] != "_"]
METHODS = [name for name in METHODS if name not in ("shape", "random_point")]
SINGLE = {"float32", "complex64"}
SCALE = 1.0


def close(found, expected, tolerance=1e-14):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False)


@contextlib.contextmanager
def no_compilation():
    def record(event, *_, **__):
        events.append(event)

    events = []
    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(record)
    assert not [event for event in events if "backend_compile" in event]


def zeros(types, *stack):
    return jax.tree.map(lambda leaf: np.zeros((*stack, *leaf.shape), leaf.dtype), types)


def calls(manifold, dtype=None):
    """Each public method, with the types of its arguments by name."""
    x = jax.eval_shape(lambda: manifold.random_point(KEY, dtype))
    v = jax.eval_shape(manifold.to_tangent, x, x)
    for method in (getattr(manifold, name) for name in METHODS if hasattr(manifold, name)):
        names = inspect.signature(method).parameters
        yield method, {name: v if name in ("u", "v") else x for name in names}


@pytest.mark.parametrize("manifold", [row.manifold for row in ROWS], ids=str)
def test_stacked_arguments_are_refused(manifold):
    for method, types in calls(manifold):
        for name, kind in types.items():
            for count in (1, 3):
                with pytest.raises(ValueError, match=rf"^{name}.* has shape .*jax\.vmap"):
                    method(**zeros(types) | {name: zeros(kind, count)})


def test_arguments_that_would_broadcast_are_refused():
    x, rank_one = np.eye(3)[0], jm.LowRank(np.eye(3, 1), np.ones(1), np.eye(1, 3))
    for call in (
        lambda: jm.Sphere(3).retract(x, np.ones(1)),
        lambda: jm.Power(jm.Sphere(3), 2).distance(np.eye(3), np.eye(3)),
        lambda: jm.Power(Scaled(), 2).project(np.eye(3)),
        lambda: jm.FixedRank(3, 3, 2).feasibility(rank_one),
        lambda: jax.jit(jm.Sphere(3).distance)(x, np.eye(3)),
    ):
        with pytest.raises(ValueError, match=r"jax\.vmap"):
            call()
    close(jax.vmap(jm.Sphere(3).distance, (None, 0))(x, np.eye(3)), [0, np.pi / 2, np.pi / 2])


def test_lists_integers_and_keywords():
    close(jm.Sphere(2).distance([1, 0], y=(0, 1)), np.pi / 2)
    close(jm.SPD(2).exp([[1, 0], [0, 1]], [[1, 0], [0, 0]]), np.diag([np.e, 1]))
    pair = jm.Product([jm.Euclidean(2), jm.Power(jm.Sphere(2), 1)])
    close(pair.distance([[0, 0], [[1, 0]]], [[3, 4], [[1, 0]]]), 5)
    close(jm.L21(1).prox([[3, 4]], [[1, 1]]), [[2.4, 3.2]])
    close(jm.MCP(1, 3).prox_jacobian([5, 0], 1)([1, 1]), [1, 0])
    assert jm.Sphere(2).retract(np.float32([1, 0]), [0, 1]).dtype == np.float32


def test_another_byte_order_once_the_program_is_warm():
    for order in "<>":
        a = np.diag([4, 9]).astype(order + "f8")
        close(jm.sym_sqrt(a), np.diag([2, 3]))
        close(jm.Euclidean(2, 2).norm(a, a), 97**0.5)
        close(jm.L1(1.0).value(a), 13)


def test_a_buffer_may_be_refilled_as_soon_as_the_call_returns():
    # JAX reads a NumPy array in place only if it is aligned.
    memory = np.zeros(200 * 200 + 8)
    buffer = memory[-memory.ctypes.data % 64 // 8 :][: 200 * 200].reshape(200, 200)
    roots = []
    for size in range(1, 7):
        buffer[:] = size**2 * np.eye(200)
        roots.append(jm.sym_sqrt(buffer))
    close(roots, np.arange(1, 7)[:, None, None] * np.eye(200))


def test_loops_compile_once_outside_jit():
    def work(t):
        x, v = np.eye(3, 2), t * np.eye(3, 2, -2)
        both = jm.Product([jm.GeneralizedStiefel(3, 2, t * np.eye(3)), jm.Grassmann(3, 2)])
        jm.Stiefel(3, 2).exp(x, v), both.retract([x, x], [v, v])
        jax.vmap(jm.Stiefel(3, 2).retract)(x[None], v[None])
        jax.grad(lambda a: jm.polar(a)[0, 0])(x + v), jm.sym_exp(t * np.eye(2))
        jm.L21(t).prox(v, 1 + x), jm.L21(t).prox_jacobian(v, 1 + x)(x)

    work(1.0)
    with no_compilation():
        work(2.0)


def test_inputs_on_the_device_need_no_transfer():
    x = jnp.eye(2)
    with jax.transfer_guard("disallow"):
        logs = jm.sym_log(x), jm.SPD(2).log(x, x)
    close(logs, 0)


class Scaled(jm.Euclidean):
    def __init__(self):
        super().__init__(3)

    def inner(self, x, u, v):
        return SCALE**2 * jnp.vdot(u, v)


class ScaledTerm(jm.L1):
    def _threshold(self, v, step):
        return SCALE * super()._threshold(v, step)


def test_a_subclass_sees_what_it_reads_now(monkeypatch):
    v, nested = np.array([3.0, 4, 0]), jm.Product({"a": jm.Power(Scaled(), 1)})
    for scale in (1.0, 2.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        close(Scaled().norm(v, v), 5 * scale)
        close(nested.norm({"a": v[None]}, {"a": v[None]}), 5 * scale)
        close(ScaledTerm(1.0).prox(v, 1.0), [3 - scale, 4 - scale, 0])


@pytest.mark.slow
@pytest.mark.parametrize("manifold", [row.manifold for row in ROWS if row.dimensions[1]], ids=str)
def test_methods_and_their_derivatives_under_strict_promotion(manifold):
    def both_passes(method, arguments):
        value, pull = jax.vjp(lambda arguments: method(**arguments), arguments)
        return value, pull(value)

    with jax.numpy_dtype_promotion("strict"):
        for method, types in calls(manifold, np.complex64):
            if method.__name__ == "riemannian_hessian" and "FixedRank" in str(manifold):
                continue  # It takes a gradient in other factors than the point's.
            with contextlib.suppress(NotImplementedError):
                results = jax.eval_shape(lambda a, method=method: both_passes(method, a), types)
                assert {leaf.dtype.name for leaf in jax.tree.leaves(results)} <= SINGLE
