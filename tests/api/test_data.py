"""Data as people hold it gives the answer of clean data, or a message that names the cause."""

import decimal
import fractions

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse

import jaxmanifold as jm
from jaxmanifold import checks, problems

TABLE = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])
SPHERE = jm.Sphere(3)
MASKED = np.ma.array(TABLE, mask=TABLE == 0)
STAMPS = 1_600_000_000_000 + np.arange(3)


def rayleigh(x, a):
    return x @ (a @ x)


def as_arg(value):
    return jm.Problem(SPHERE, rayleigh, (value,)).args[0]


def as_start(value):
    return jm.Problem(jm.Euclidean(3, 3), rayleigh, start=value).start


def cost_at(problem, x):
    return jax.jit(problem.cost)(x, *problem.args)


FORMS = {
    "big-endian": TABLE.astype(">f8"),
    "big-endian integers": TABLE.astype(">i2"),
    "longdouble": TABLE.astype(np.longdouble),
    "clongdouble": TABLE.astype(np.clongdouble),
    "half": TABLE.astype(np.float16),
    "bfloat16": TABLE.astype(jnp.bfloat16),
    "objects": TABLE.astype(object),
    "decimals": np.vectorize(decimal.Decimal)(TABLE),
    "fractions": np.vectorize(fractions.Fraction)(TABLE).tolist(),
    "matrix": TABLE.view(np.matrix),
    "strided": np.repeat(TABLE[::-1], 2, axis=1)[::-1, ::2],
    "read-only": np.broadcast_to(TABLE, (3, 3)),
    "nothing masked": np.ma.array(TABLE, mask=False),
    "frame": pd.DataFrame(TABLE),
    "nullable": pd.DataFrame(TABLE).convert_dtypes(),
    "mixed": pd.DataFrame(TABLE).astype({0: "Int8", 1: "Float32", 2: "category"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_warm_program_reads_each_form(form):
    read = jax.jit(jnp.copy)
    read(TABLE)
    for found in (as_arg(FORMS[form]), as_start(FORMS[form])):
        assert type(found) is np.ndarray
        np.testing.assert_array_equal(np.asarray(read(found), complex), TABLE)
    problem = problems.simplex_regression(FORMS[form], np.ones(3), 0)
    np.testing.assert_array_equal(problem.args[0], TABLE)


def test_boolean_columns_series_and_very_long_integers():
    frame = pd.DataFrame({"x": [0.5, 2], "y": [True, False], "z": pd.array([False, True])})
    np.testing.assert_array_equal(as_arg(frame), [[0.5, 1, 0], [2, 0, 1]])
    np.testing.assert_array_equal(as_arg(pd.Series([3, 4], index=[9, 7], dtype="Int64")), [3, 4])
    np.testing.assert_array_equal(as_arg([2**70, 1]), [2.0**70, 1])


def test_clean_data_is_not_copied():
    assert checks.as_array("a", TABLE) is TABLE


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (MASKED, r"\[0, 2\] is masked.*filled"),
        (pd.DataFrame(TABLE).convert_dtypes().mask(TABLE == 3), r"\[1, 1\] is <NA>.*fill in"),
        (np.where(TABLE == 4, None, TABLE), r"\[2, 2\] is None"),
        (pd.DataFrame({"x": [1], "name": ["7"]}), r"\[0, 1\] is '7', but it must be a number"),
        (STAMPS.astype("datetime64[ms]"), "holds times.*timedelta64"),
        (STAMPS.astype("timedelta64[ms]"), "holds times"),
        (pd.Series(pd.to_datetime(STAMPS, utc=True)), r"\[0\] is 1970.*must be a number"),
    ],
)
@pytest.mark.parametrize("enter", [as_arg, as_start, lambda a: problems.sparse_pca(a, 1, 0)])
def test_what_is_not_a_number_is_named(enter, value, words):
    with pytest.raises((TypeError, ValueError), match=words):
        enter(value)


def test_masked_rows_in_a_list_are_named():
    with pytest.raises(ValueError, match=r"start\[0\]\[2\] is masked"):
        as_start(list(MASKED))


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (STAMPS, r"\[0\] is 1600000000000, but it must fit in int32.*jax_enable_x64"),
        (-STAMPS, "must fit in int32"),
        (STAMPS.astype(np.uint64), "must fit in uint32"),
        (STAMPS.tolist(), "must fit in int32"),
        (2**31, "must fit in int32"),
        (sparse.csr_array(STAMPS[None]), r"data\[0\] is 1600000000000"),
        (np.array([np.nan, np.inf, -1e39]), r"\[2\] is -1e\+39, but it must fit in float32"),
        (np.array([1e39j]), "must fit in complex64"),
        (1e-50 * TABLE, "at most 4e-50 in size, which is 0 in float32"),
    ],
)
def test_what_32_bits_cannot_hold_is_named(value, words):
    as_arg(value)
    with jax.enable_x64(False), pytest.raises(ValueError, match=words):
        as_arg(value)


def test_batches_are_held_to_32_bits_too():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"data\[0\] is 1600000000000"):
        jm.solve_path(as_arg, STAMPS)


def test_what_32_bits_can_hold_passes():
    with jax.enable_x64(False):
        for value in ([2**31 - 1, -(2**31)], [1e-50, 1, np.inf], np.float64(1e-50), np.zeros(0)):
            np.testing.assert_array_equal(as_arg(value), value)
        found = problems.simplex_regression(STAMPS[:, None], STAMPS, 0).args
        np.testing.assert_array_equal(found[1], STAMPS.astype(np.float32))


def test_small_integers_do_not_overflow():
    a, x = (60 * TABLE).astype(np.uint8), np.eye(3, 1)
    problem = problems.sparse_pca(a, 1, 0)
    assert problem.cost(x, *problem.args) == -(120**2) - 60**2
    problem = problems.matrix_completion(*np.uint8([[255], [0], [200]]), (300, 1), 1, np.int8([99]))
    zero = jax.tree.map(np.zeros_like, problem.start)
    assert cost_at(problem, zero) == (200 * 99) ** 2 / 2


@pytest.mark.parametrize("scale", [1e-25, 1e25])
@pytest.mark.parametrize(
    "build",
    [
        lambda a: problems.sparse_pca(a, 1, 0),
        lambda a: problems.nonnegative_pca(sparse.csr_array(a**0.5), 1),
        lambda a: problems.simplex_regression(a, a[0], 0),
        lambda a: problems.matrix_completion([0, 1, 2], [0, 1, 2], a[0], (3, 3), 1),
        lambda a: problems.nearest_correlation(np.eye(3, dtype=a.dtype), 1, a),
    ],
)
def test_units_in_which_the_cost_is_lost_are_named(build, scale):
    with pytest.raises(ValueError, match=r"in float32 this problem needs it between.*Rescale"):
        build((scale * TABLE).astype(np.float32))


@pytest.mark.parametrize("weights", [None, 1 + TABLE])
@pytest.mark.parametrize("mask", [TABLE == 0, np.triu(TABLE == 0)])
def test_masked_correlations_have_weight_zero(mask, weights):
    c = np.ma.array(np.where(mask, np.nan, TABLE), mask=mask)
    v = np.array([[1, 0.6, 0.8], [0, 0.8, 0.6]])
    expected = np.sum((~mask * (1 if weights is None else weights) * (v.T @ v - TABLE)) ** 2) / 2
    found = cost_at(problems.nearest_correlation(c, 2, weights), v)
    assert found == pytest.approx(expected, rel=1e-14)


def test_masked_values_and_weights_of_a_completion_have_weight_zero():
    values, weights = np.ma.masked_equal([3, -999, 4], -999), np.ma.masked_equal([2, 1, -1], -1)
    zero = jm.LowRank(np.zeros((3, 1)), np.zeros(1), np.zeros((1, 3)))
    for given, expected in ((None, 12.5), (weights, 18)):
        problem = problems.matrix_completion([0, 1, 2], [0, 1, 2], values, (3, 3), 1, given)
        assert cost_at(problem, zero) == expected
    with pytest.raises(ValueError, match=r"rows\[2\] is masked"):
        problems.matrix_completion(weights, [0, 1, 2], values, (3, 3), 1)


KINDS = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]
CLASSES = [getattr(sparse, f"{kind}_{form}") for kind in KINDS for form in ("array", "matrix")]


@pytest.mark.parametrize("convert", [*CLASSES, BCOO.fromdense])
def test_sparse_args_stay_sparse(convert):
    found = as_arg({"a": convert(np.triu(TABLE))})["a"]
    assert isinstance(found, BCOO)
    assert found.nse == 5
    np.testing.assert_array_equal(found.todense(), np.triu(TABLE))


@pytest.mark.parametrize(
    "convert", [sparse.csr_matrix, pytest.param(BCSR.fromdense, marks=pytest.mark.slow)]
)
def test_a_solve_with_sparse_args(convert):
    result = jm.solve(jm.Problem(SPHERE, rayleigh, (convert(TABLE),)), np.ones(3))
    assert result.converged
    assert result.value == pytest.approx(3 - 3**0.5, abs=1e-13)


@pytest.mark.parametrize(
    ("a", "method"), [(sparse.csr_array(TABLE), "toarray"), (BCOO.fromdense(TABLE), "todense")]
)
def test_sparse_data_is_refused_elsewhere_with_advice_that_works(a, method):
    for enter in (
        as_start,
        lambda a: checks.as_arrays("data", (a,)),
        lambda a: problems.simplex_regression(a, np.ones(3), 0),
        lambda a: problems.nearest_correlation(a, 2),
    ):
        with pytest.raises(TypeError, match=rf"must be dense.*\.{method}\(\)"):
            enter(a)
        enter(getattr(a, method)())


def scattered(dtype=float, shape=(40, 30)):
    return sparse.random_array(shape, density=0.2, dtype=dtype, rng=0).toarray()


def halved(a):
    """Each entry stored twice."""
    a = sparse.coo_array(a)
    return sparse.coo_array((np.tile(a.data / 2, 2), np.tile(a.coords, 2)), shape=a.shape)


@pytest.mark.parametrize(
    ("a", "p", "convert"),
    [
        (scattered(), 3, halved),
        (scattered(), 3, sparse.lil_matrix),
        (scattered(), 3, lambda a: BCOO.from_scipy_sparse(halved(a))),
        (scattered() > 0, 3, sparse.csc_array),
        (0 * scattered(), 3, sparse.csr_array),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (scattered(complex), 3, sparse.csr_array),
                (scattered(), 3, BCSR.fromdense),
                (scattered(), 3, lambda a: BCOO.fromdense(a, n_batch=1)),
                (scattered(shape=(2, 5)), 4, sparse.csr_array),
            ]
        ),
    ],
)
def test_sparse_pca_of_sparse_data(a, p, convert):
    problem = problems.sparse_pca(convert(a), p, 0.1)
    gram = a.conj().T @ (1.0 * a)
    x, levels = np.asarray(problem.start), np.linalg.eigvalsh(gram)[::-1][:p]
    np.testing.assert_allclose(x.conj().T @ x, np.eye(p), atol=1e-13)
    np.testing.assert_allclose(gram @ x, x * levels, atol=1e-10)
    parts = problem.cost, problem.gradient, problem.hessian_diagonal
    found = jax.jit(lambda *args: [part(*args) for part in parts])(x, *problem.args)
    expected = -levels.sum(), -2 * gram @ x, -2 * np.diag(gram).real[:, None]
    for pair in zip(found, expected, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-12)


def test_the_relatives_take_sparse_data():
    a = sparse.csr_array(dense := scattered())
    x, squares = np.eye(30, 3), np.linalg.svdvals(dense)[:3] ** 2
    gram = dense[:, :3].T @ dense[:, :3]
    assert cost_at(problems.row_sparse_pca(a, 3, 1), x) == pytest.approx(-np.trace(gram))
    for problem in (problems.oblique_sparse_pca(a, 3, 1), problems.nonnegative_pca(a, 3)):
        assert cost_at(problem, x) == pytest.approx(np.sum((gram - np.diag(squares)) ** 2), 1e-12)


def test_a_bad_sparse_entry_is_named():
    with pytest.raises(ValueError, match=r"a\[2, 2\] is nan"):
        problems.sparse_pca(sparse.csr_array(np.where(TABLE == 4, np.nan, TABLE)), 1, 0)


@pytest.mark.slow
def test_sparse_pca_of_a_matrix_that_would_fill_80_gigabytes():
    diagonal = np.r_[3, 2, np.linspace(0, 1, 99_998)]
    result = jm.solve(problems.sparse_pca(sparse.diags_array(diagonal), 2, 0.5))
    assert result.converged
    assert result.value == pytest.approx(-9 - 4 + 2 * 0.5, abs=1e-9)
    assert np.count_nonzero(result.x) == 2


# Each takes its arguments from `data_in`.
BUILDERS = {
    "tall": lambda d: problems.sparse_pca(d["a"], 2, d["weight"]),
    "wide": lambda d: problems.row_sparse_pca(d["wide"], 1, d["weight"]),
    "sparse": lambda d: problems.oblique_sparse_pca(d["sparse"], 2, d["weight"]),
    "nonnegative": lambda d: problems.nonnegative_pca(d["real"], 2),
    "simplex": lambda d: problems.simplex_regression(d["a"], d["vector"], d["weight"]),
    "modes": lambda d: problems.compressed_modes(3, 2, d["weight"], d["vector"], length=d["size"]),
    "free modes": lambda d: problems.compressed_modes(3, 2, 0.1, jnp.sin),
    "correlation": lambda d: problems.nearest_correlation(d["real"], 2),
    "weighted": lambda d: problems.nearest_correlation(d["real"], 2, d["mask"]),
    "eigenproblem": lambda d: problems.nonlinear_eigenproblem(3, 2, d["size"]),
    "condensate": lambda d: problems.bose_einstein(d["real"], 1, d["weight"], 3, d["size"]),
    "resampled": lambda d: problems.bose_einstein(jnp.hypot, 1, 0, 4, 2, start=d["a"]),
    "completion": lambda d: problems.matrix_completion(
        d["places"], d["places"], d["values"], (3, 3), 1, d["vector"]
    ),
    "molecule": lambda d: problems.kohn_sham(["C", "H", "H"], d["real"], 5 * np.eye(3), 1),
}
REAL_ONLY = {"nonnegative", "correlation", "weighted"}


def aligned(array):
    """A copy that JAX can use in place."""
    room = np.empty(array.nbytes + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][: array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def data_in(dtype):
    a = TABLE.astype(dtype)
    real = a.real
    data = {"a": a, "wide": a[:1], "values": a[1], "real": real, "vector": real[1]}
    data |= {"weight": real[0, 1], "size": real[0, 0], "mask": TABLE > 0, "places": np.arange(3)}
    return jax.tree.map(aligned, data) | {"sparse": sparse.csr_array(a)}


@pytest.mark.parametrize("name", BUILDERS)
def test_a_problem_builds_under_jaxs_guards_and_keeps_its_own_copy(name):
    data = data_in(float)
    placed = jax.device_put(data_in(float) | {"sparse": BCOO.fromdense(TABLE)})
    with jax.checking_leaks():
        with jax.transfer_guard("disallow"):
            expected = BUILDERS[name](placed)
        problem = BUILDERS[name](data)
    data.pop("sparse").data[:] = 0
    for array in data.values():
        array[...] = 0
    for pair in zip(jax.tree.leaves(problem), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(*pair)
    # `solve` skips tracing a function that can read nothing but its arguments.
    for function in (problem.cost, problem.gradient, problem.preconditioner):
        assert "<locals>" not in getattr(function, "__qualname__", "")


@pytest.mark.parametrize(
    "dtype",
    [
        np.complex64,
        *(pytest.param(t, marks=pytest.mark.slow) for t in (np.float32, float, complex)),
    ],
)
@pytest.mark.parametrize("name", BUILDERS)
def test_a_problem_keeps_the_precision_of_its_data(name, dtype):
    """With strict promotion this also shows that real and complex arrays meet by a cast."""

    def evaluate(data):
        problem = BUILDERS[name](data)
        points = [problem.start]
        if name not in REAL_ONLY | {"completion"}:
            points.append(problem.start.astype(np.result_type(problem.start.dtype, 1j)))
        for x in points:
            value, slope = jax.value_and_grad(problem.cost)(x, *problem.args)
            assert value.dtype == np.finfo(dtype).dtype
            if problem.gradient:
                assert problem.gradient(x, *problem.args).shape == x.shape
            if problem.hessian_diagonal:
                assert problem.hessian_diagonal(x, *problem.args).dtype == value.dtype
            if problem.preconditioner:
                assert problem.preconditioner(x, slope, *problem.args).dtype == x.dtype

    with jax.enable_x64(np.finfo(dtype).bits == 64):
        jax.eval_shape(evaluate, data_in(dtype) | {"sparse": BCOO.fromdense(TABLE.astype(dtype))})
