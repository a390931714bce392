"""What `tuned_jit` compiles, and when it says so."""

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
