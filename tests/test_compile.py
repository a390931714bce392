"""What `tuned_jit` compiles, and when it says so."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrack._numerics import compile as compiling
from jaxtrack._numerics import xla
from jaxtrack._numerics.compile import announcing, keep_traces, preloading, tuned_jit


def test_only_a_new_program_is_announced_and_only_once():
    double, said = tuned_jit(lambda x: 2 * x), []
    with announcing(lambda: said.append("first")):
        double(np.ones(2, np.float32))
        double(np.ones(3, np.float32))
    with announcing(lambda: said.append("the same shapes")):
        assert double(jnp.full(2, 2, jnp.float32)).tolist() == double(np.full(2, 2.0)).tolist() == [4, 4]
    with announcing(lambda: said.append("integers")):
        assert double(np.ones(2, np.int32)).dtype == jnp.int32
    assert said == ["first", "integers"]


def test_a_first_argument_that_has_changed_is_not_remembered():
    class Pair(eqx.Module):
        parts: list

    total = tuned_jit(lambda first, more: sum(jax.tree.leaves(first)) + more)
    parts, one = [1.0, 2.0], Pair([1.0, 2.0])
    assert total(parts, 0.0) == 3
    parts[0] = 5.0
    assert total(parts, 0.0) == 7
    found = [total(one, 0.0), total(one, 1.0), total(Pair([4.0, 2.0]), 0.0), total(Pair([4.0]), 0.0)]
    assert found == [3, 4, 6, 4]
    assert total(one, np.ones(2)).tolist() == [4, 4]


def awkward(matrix, unused, scale, count):
    return {"root": scale * jnp.linalg.cholesky(matrix), "same": matrix}, (count + 1, matrix > 2), None


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxtrack._numerics.compile._store", None)  # so that it is put back
    monkeypatch.setattr(compiling, "_loaded", {})
    monkeypatch.setattr(compiling, "_used", {})
    limit = jax.config.jax_traceback_in_locations_limit
    keep_traces(tmp_path)
    yield tmp_path
    jax.config.update("jax_traceback_in_locations_limit", limit)


def builds(forget=True, **options):
    """Whether a new process would say that it compiles. It checks the results too."""
    matrix, said = np.array([[4.0, 9, 2], [9, 9, 9], [2, 9, 5]])[::2, ::2], []  # strided, in float64
    if forget:
        compiling._loaded.clear()
    function = tuned_jit(awkward, **options)
    with announcing(lambda: said.append(True)):
        for given in (matrix, jnp.asarray(matrix)):
            first, (count, large), nothing = function(given, np.ones(3), 0.5, 7)
            np.testing.assert_allclose(first["root"], [[1, 0], [0.5, 1]], atol=1e-6)
            np.testing.assert_array_equal(first["same"], matrix)
            assert (count, large.tolist(), nothing) == (8, [[True, False], [False, True]], None)
    return bool(said)


def test_a_stored_program_is_traced_once_and_again_if_its_file_is_damaged(store):
    assert builds() and not builds() and not builds(unoptimised=True)
    (file,) = store.iterdir()
    for damaged in (b"", file.read_bytes()[:-9]):
        file.write_bytes(damaged)
        assert builds() and not builds()


def test_the_programs_of_a_purpose_are_loaded_before_they_are_called(store, monkeypatch):
    monkeypatch.setattr(compiling, "in_background", lambda work: work())
    with preloading("this"):
        assert builds()
    (trace,) = (file for file in store.iterdir() if file.stat().st_size > 1000)
    for purpose, loaded in (("that", False), ("this", True)):
        compiling._loaded.clear()
        with preloading(purpose):
            trace.unlink()
            assert builds(forget=False) != loaded
    compiling._loaded.clear()
    with preloading("this"):  # Its trace is now gone.
        assert builds(forget=False)


def test_an_option_that_this_jaxlib_lacks_is_left_out():
    assert xla.cpu_options((("xla_cpu_no_such_option", 1), *xla.UNOPTIMISED)) == dict(xla.UNOPTIMISED)


def test_a_store_that_cannot_be_written_costs_only_time(store, monkeypatch):
    (store / "file").touch()
    monkeypatch.setattr("jaxtrack._numerics.compile._store", store / "file" / "folder")
    assert builds() and builds()


def test_a_stored_program_may_take_and_give_random_keys(store):
    def halves(key):
        return jax.random.split(key)

    key = jax.random.key(3)
    assert (tuned_jit(halves)(key) == halves(key)).all()
