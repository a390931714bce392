"""What `tuned_jit` compiles, and when it says so."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxtrack._numerics.compile import announcing, tuned_jit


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
