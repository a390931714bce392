import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import ndimage

from jaxtrack import InputError
from jaxtrack._archive import write_arrays
from jaxtrack.vision import EdgeModel, EdgeTable, SteerablePyramid
from jaxtrack.vision._edge_densities import log_beta, log_phase
from jaxtrack.vision._edge_table import node_normals

V, U = np.mgrid[:48, :64]
CENTRE, RADIUS = np.array([30.3, 23.6]), 13.0
DISC = np.clip(RADIUS + 0.5 - np.hypot(U - CENTRE[0], V - CENTRE[1]), 0, 1)
IMAGE = 0.4 * DISC + 0.4 * ndimage.gaussian_filter(np.random.default_rng(0).uniform(size=U.shape), 1.5)


def unit(angles):
    return np.stack([np.cos(angles), np.sin(angles)], -1).astype(np.float32)


def plain(model, points, normals, ratio=True):
    return model.log_likelihood(SteerablePyramid(IMAGE, model.wavelengths), points, normals, ratio=ratio)


def tuned(model, points, normals, ratio=True):
    return EdgeTable(model, IMAGE, ratio=ratio).log_likelihood(points, normals)


@pytest.fixture(scope="module")
def model():
    return EdgeModel.load().select([4])


@pytest.mark.parametrize("power", [None, jnp.float32(1.2)])
def test_densities_integrate_to_one(power):
    grid = (jnp.arange(2000) + 0.5) / 2000
    phase = log_phase(
        (grid * np.pi / 2) ** 2, jnp.float32(0.6), jnp.array([-0.7, 1.4]), jnp.float32(0.3), power
    )
    assert np.exp(phase).mean() == pytest.approx(1, abs=1e-3)
    assert np.exp(log_beta(grid, jnp.array([9.0, 4.0]))).mean() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("ratio", "power"), [(True, None), (False, jnp.array([1.3]))])
def test_the_table_equals_the_plain_kernel_at_its_nodes(ratio, power):
    model = dataclasses.replace(EdgeModel.load().select([4, 8] if ratio else [4]), phase_power=power)
    normals = np.concatenate([node_normals(8), -node_normals(8)])[:, None, None]
    points, normals = np.broadcast_arrays(np.stack([U, V], -1), normals)
    expected, found = (eqx.filter_jit(kernel)(model, points, normals, ratio) for kernel in (plain, tuned))
    np.testing.assert_allclose(found, expected, atol=5e-3)


def test_the_table_interpolates_linearly_between_its_nodes(model):
    random = np.random.default_rng(1)
    points, turn = random.uniform(0, (63, 47), (4000, 2)), random.uniform(0, 8, 4000)
    normals = np.stack([1 - turn / 4, 1 - np.abs(1 - turn / 4)], -1) * random.uniform(-2, 2, (4000, 1))
    table = EdgeTable(model, IMAGE)
    expected = ndimage.map_coordinates(np.asarray(table.values), [turn, *points.T[::-1]], order=1)
    np.testing.assert_allclose(jax.jit(EdgeTable.log_likelihood)(table, points, normals), expected, atol=2e-4)


@pytest.mark.parametrize("kernel", [plain, tuned])
def test_the_likelihood_peaks_on_the_outline_and_is_zero_outside(model, kernel):
    normals = np.broadcast_to(unit(np.linspace(0, 2 * np.pi, 40, endpoint=False)), (100, 40, 2))
    radii = np.linspace(5, 20, 100)
    points = CENTRE + radii[:, None, None] * normals
    kernel = jax.jit(kernel)
    values = kernel(model, points.reshape(-1, 2), normals.reshape(-1, 2)).reshape(100, 40).mean(1)
    assert abs(radii[np.argmax(values)] - RADIUS) < 0.3
    assert values.max() > 0 > values[0]
    for shift in ([1e9, 0], [-80, 0], [0, 70]):
        assert not np.any(kernel(model, points.reshape(-1, 2) + shift, normals.reshape(-1, 2)))


@pytest.mark.parametrize("kernel", [plain, tuned])
def test_gradients_match_finite_differences(model, kernel):
    random = np.random.default_rng(2)
    # Both kernels are smooth within a cell of position and orientation; keep clear of the cells' walls.
    points = np.floor(CENTRE + RADIUS * unit(np.arange(12.0))) + random.uniform(0.3, 0.7, (12, 2))
    normals = unit(random.choice([0.15, 0.55, 1.0, 2.15, 3.7], 12))
    arguments = (model, jnp.asarray(points), jnp.asarray(normals))
    flat, unravel = ravel_pytree(arguments)
    value_and_grad = jax.jit(jax.value_and_grad(lambda flat: kernel(*unravel(flat)).sum()))
    step = 3e-3
    numeric = [
        (value_and_grad(flat + change)[0] - value_and_grad(flat - change)[0]) / (2 * step)
        for change in step * np.eye(len(flat), dtype=np.float32)
    ]
    np.testing.assert_allclose(value_and_grad(flat)[1], numeric, rtol=0.01, atol=0.02)


def test_blank_and_saturated_images_give_finite_gradients(model):
    @jax.jit
    @jax.grad
    def gradients(arguments):
        model, image, *samples = arguments
        fast = EdgeTable(model, image).log_likelihood(*samples)
        return jnp.sum(fast + model.log_likelihood(SteerablePyramid(image, model.wavelengths), *samples))

    points, normals = jnp.array([[8.0, 8.0], [7.5, 3.0], [-5.0, 99.0]]), unit(np.zeros(3))
    for image in (jnp.zeros((16, 16)), 255.0 * (U[:16, :16] > 7).astype(np.float32)):
        assert np.all(np.isfinite(ravel_pytree(gradients((model, image, points, normals)))[0]))


def test_new_parameter_values_do_not_retrace(model):
    traces = []

    @jax.jit
    def both(model):
        traces.append(None)
        return jnp.stack([kernel(model, CENTRE, unit(0.3)) for kernel in (plain, tuned)])

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert np.all(both(model) != both(jax.tree.map(lambda value: 1.1 * value, model)))
    assert len(traces) == 1


def test_models_are_saved_selected_and_checked(tmp_path):
    model = EdgeModel.load().select([4, 8])
    assert EdgeModel.load().wavelengths == (4, 8, 16)
    for saved in (model, dataclasses.replace(model, phase_power=jnp.ones(2))):
        saved.save(tmp_path / "mine.npz")
        assert eqx.tree_equal(EdgeModel.load(tmp_path / "mine.npz"), saved)
    with pytest.raises(InputError, match=r"lacks \[5.0\]"):
        model.select([5])
    with pytest.raises(InputError, match="pyramid has wavelengths"):
        model.log_likelihood(SteerablePyramid(IMAGE, [4]), CENTRE, unit(0.0))
    for change, cause in [({"phase_width": [-1, 1]}, "impossible"), ({"mixing": [1, 2]}, "shape")]:
        with open(tmp_path / "bad.npz", "wb") as file:
            write_arrays(file, "edges", {"wavelengths": [4, 8], **model._arrays(), **change})
        with pytest.raises(InputError, match=f"bad.npz.*{cause}"):
            EdgeModel.load(tmp_path / "bad.npz")
