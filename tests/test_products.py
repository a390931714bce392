"""Small matrix products as loops: the same values and derivatives, and only where they are small."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtrack._numerics.products import with_small_products_looped
from jaxtrack.inference.distributions._linearise import joint_root


def products_in(function, *arguments):
    return str(jax.make_jaxpr(function)(*arguments)).count("dot_general")


@pytest.mark.parametrize(
    ("formula", "shapes"),
    [
        ("ij,jk->ik", [(4, 5), (5, 6)]),
        ("ji,kj->ki", [(5, 4), (6, 5)]),
        ("ij,j->i", [(4, 5), (5,)]),
        ("j,j->", [(5,), (5,)]),
        ("ajb,cj->abc", [(2, 5, 3), (4, 5)]),
        ("ij,jk->ik", [(4, 0), (0, 3)]),
        ("ij,jk->ik", [(16, 16), (16, 16)]),
        ("bij,bjk->bik", [(2, 3, 4), (2, 4, 5)]),
        ("ijk,jkl->il", [(2, 3, 4), (3, 4, 5)]),
    ],
)
def test_a_product_keeps_its_value_and_derivative(formula, shapes):
    left, right = (np.random.default_rng(0).normal(size=shape).astype(np.float32) for shape in shapes)

    def product(a, b):
        return with_small_products_looped(lambda: jnp.einsum(formula, a, b))

    exact = np.einsum(formula, left.astype(float), right.astype(float))
    np.testing.assert_allclose(product(left, right), exact, atol=1e-5)
    np.testing.assert_allclose(
        jax.vmap(product, (0, None))(np.stack([left, 2 * left]), right), [exact, 2 * exact], atol=1e-5
    )
    slope = jax.grad(lambda a: product(a, right).sum())(left)
    np.testing.assert_allclose(
        slope, jax.grad(lambda a: jnp.einsum(formula, a, right).sum())(left), atol=1e-5
    )


def test_only_small_products_of_floats_become_loops():
    def square(matrix):
        return with_small_products_looped(lambda: {"square": matrix @ matrix})

    assert products_in(square, jnp.ones((4, 4))) == 0
    assert products_in(square, jnp.ones((16, 16))) == 1
    assert products_in(square, jnp.ones((4, 4), bool)) == 1


def test_a_sharp_observation_leaves_the_rest_of_its_batch_as_it_was():
    factor = jnp.array([[1.0, 0.0], [0.5, 2.0]])
    roots = jax.jit(jax.vmap(lambda sd: joint_root(factor[:1], sd * jnp.ones((1, 1)), factor)))
    mixed, blunt = roots(jnp.array([0.7, 1e-5])), roots(jnp.array([0.7, 0.7]))
    np.testing.assert_array_equal(mixed[0], blunt[0])
    np.testing.assert_allclose(jnp.diag(mixed[1]), [1, 1e-5, 2], rtol=1e-2)
