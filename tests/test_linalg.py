"""The guarded linear algebra agrees with JAX's own, and never hands a CPU a batch that could hang it."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrack._numerics import linalg as _linalg
from jaxtrack._numerics.pieces import map_in_pieces
from tests._lapack import split_batches

SIZE = 12


def positive(a):
    return a @ a.T + jnp.eye(SIZE)


def singular(a):
    return positive(a).at[3].set(0)


PAIRS = {
    "cholesky": (
        lambda a, b: _linalg.cholesky(positive(a)) @ b,
        lambda a, b: jnp.linalg.cholesky(positive(a)) @ b,
    ),
    "triangularise": (
        lambda a, b: _linalg.triangularise(jnp.hstack([a, jnp.eye(SIZE)])) @ b,
        lambda a, b: jnp.linalg.cholesky(positive(a)) @ b,
    ),
    "lower": (
        lambda a, b: _linalg.solve_triangular(positive(a), b),
        lambda a, b: jnp.linalg.solve(jnp.tril(positive(a)), b),
    ),
    "factored": (
        lambda a, b: _linalg.solve_factored(_linalg.cholesky(positive(a)), b),
        lambda a, b: jnp.linalg.solve(positive(a), b),
    ),
    "solve": (
        lambda a, b: _linalg.solve(positive(a) + a, b),
        lambda a, b: jnp.linalg.solve(positive(a) + a, b),
    ),
    "pseudo-inverse": (
        lambda a, b: _linalg.pseudo_inverse(singular(a)) @ b,
        lambda a, b: jnp.linalg.pinv(singular(a)) @ b,
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_derivatives_under_nested_maps(name):
    rng = np.random.default_rng(0)
    matrices, sides = 0.2 * rng.normal(size=(7, 61, SIZE, SIZE)), rng.normal(size=(3, 7, SIZE))

    def everything(function):
        def one(a, b):
            def total(a, b):
                return jnp.sum(jnp.sin(function(a, b)))

            return function(a, b), jax.jvp(jax.grad(total, (0, 1)), (a, b), (a.T, b))

        # Matrices alone, then both arguments, then right-hand sides alone.
        return jax.jit(jax.vmap(jax.vmap(jax.vmap(one, (0, None))), (None, 0))).lower(matrices, sides)

    ours, theirs = map(everything, PAIRS[name])
    assert not split_batches(ours) and split_batches(theirs)
    found = ours.compile()(matrices, sides)
    # JAX's own functions get one matrix at a time, or this test could hang.
    for row, column in ((0, 0), (3, 17), (6, 60)):
        a, b, reference = matrices[row, column], sides[2, row], PAIRS[name][1]
        gradient = jax.grad(lambda a, b, f=reference: jnp.sum(jnp.sin(f(a, b))), (0, 1))
        expected = (
            reference(a, b),
            jax.jvp(gradient, (jnp.array(a), jnp.array(b)), (jnp.array(a.T), jnp.array(b))),
        )
        for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(x[2, row, column], y, atol=1e-4 * np.abs(y).max())


def test_eigenvectors_of_a_large_batch():
    matrices = jax.vmap(positive)(np.random.default_rng(0).normal(size=(101, SIZE, SIZE)))
    values, vectors = jax.vmap(_linalg.eigh)(matrices)
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=1e-4)


MANY_BATCHES = """
import faulthandler, os, sys
os.environ["PJRT_NPROC"] = "2"
import jax, jax.numpy as jnp, jaxtrack as jt
def density(scale):
    if sys.argv[1] == "unguarded":
        return jax.scipy.stats.multivariate_normal.logpdf(jnp.ones(32), jnp.zeros(32), scale * jnp.eye(32))
    return jt.MultivariateNormal(jnp.zeros(32), scale * jnp.eye(32)).log_prob(jnp.ones(32))
scales = jnp.ones(256)
many = jax.jit(lambda scales: [jax.vmap(density)(k * scales) for k in range(1, 7)]).lower(scales).compile()
for _ in range(int(sys.argv[2])):
    faulthandler.dump_traceback_later(20, exit=True)  # A hung process ignores signals, but not this.
    jax.block_until_ready(many(scales))
faulthandler.cancel_dump_traceback_later()
"""


def hangs(mode, calls):
    """Whether any of this many calls stalls."""
    command = [sys.executable, "-c", MANY_BATCHES, mode, str(calls)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=900)
    stalled = "Timeout (0:00:20)" in result.stderr
    assert stalled or result.returncode == 0, result.stderr
    return stalled


@pytest.mark.slow
def test_many_batches_at_once_do_not_hang():
    assert not hangs("guarded", 1000)


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ >= (0, 11), reason="the hang is known only on jaxlib 0.10")
def test_without_the_guard_they_do_hang():
    """If this fails, jaxlib has been mended, and the guard can go.

    The hang is a race between two cores, which on a busy machine can take a hundred calls.
    """
    assert hangs("unguarded", 10_000)


@pytest.mark.parametrize("count", [1, 4, 5, 11])
def test_pieces_trace_the_function_once(count):
    traces, keys = [], jax.random.split(jax.random.key(0), count)

    def function(key, row):
        traces.append(None)
        return {"noisy": row["x"] + jax.random.bits(key) % 7}

    found = map_in_pieces(function, 4, keys, {"x": jnp.arange(count, dtype=jnp.uint32)})
    assert len(traces) == 1
    np.testing.assert_array_equal(found["noisy"], jax.vmap(function)(keys, {"x": np.arange(count)})["noisy"])


@pytest.mark.parametrize("size", [1, 3, 7])
def test_an_inverse_root_is_triangular_and_nan_unless_the_matrix_is_positive(size):
    a = np.random.default_rng(0).normal(size=(size, size))
    matrix, inverse_root = np.float32(a @ a.T + np.eye(size)), jax.jit(_linalg.inverse_root)
    np.testing.assert_allclose(inverse_root(matrix), np.linalg.inv(np.linalg.cholesky(matrix)).T, atol=1e-5)
    assert np.isnan(inverse_root(-matrix)).any()


def test_absolute_keeps_a_positive_matrix_in_any_units_and_flips_the_rest():
    units, absolute = np.outer([1e-4, 1, 1e4], [1e-4, 1, 1e4]), jax.jit(_linalg.absolute)
    matrix = np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 2]])
    for sign in 1, -1:
        np.testing.assert_allclose(absolute(np.float32(sign * matrix * units)) / units, matrix, atol=1e-5)
    assert np.linalg.eigvalsh(absolute(np.float32(matrix - 2.5 * np.eye(3)))).min() > 0
    change = jnp.asarray(matrix, float)  # Its derivative is finite where eigenvalues repeat.
    np.testing.assert_allclose(jax.jvp(absolute, (jnp.eye(3),), (change,))[1], change, atol=1e-5)
