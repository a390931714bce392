import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt

KEY = jax.random.key(0)
CELLS, STEPS = 6, 5
RANDOM = np.random.default_rng(1)
INITIAL = RANDOM.normal(size=CELLS)
POTENTIALS = 1.5 * RANDOM.normal(size=(2, CELLS, CELLS))  # for each input, from row to column
FITS = 2 * RANDOM.normal(size=(STEPS, CELLS))
INPUTS = np.array([0, 1, 0, 0, 1])
VOLUMES = RANDOM.uniform(0.3, 3, CELLS)
RING = np.array([[i, (i + 1) % CELLS, (i + 3) % CELLS if i % 2 else -1] for i in range(CELLS)])
MODEL = jt.Model(
    jt.Categorical(INITIAL), lambda x, u: jt.Categorical(jnp.asarray(POTENTIALS)[u, x]), lambda x, y: y[x]
)


def chain(neighbours=None, active=None, reentry=None):
    return jt.grid_filter(
        MODEL, np.arange(CELLS), volumes=VOLUMES, neighbours=neighbours, active=active, reentry=reentry
    )


def all_paths(neighbours, allowed, reentry=None):
    """Every path through the allowed cells of each step, and its joint probability with the observations."""
    moves = np.exp(POTENTIALS) * VOLUMES
    if neighbours is not None:
        moves *= [[cell in row for cell in range(CELLS)] for row in neighbours]
    moves /= moves.sum(-1, keepdims=True)
    if reentry:
        moves = (1 - reentry) * moves + reentry * VOLUMES / VOLUMES.sum()
    first = np.exp(INITIAL) * VOLUMES / np.sum(np.exp(INITIAL) * VOLUMES)
    paths, steps = np.array(list(itertools.product(*allowed))), np.arange(len(allowed))
    dynamics = first[paths[:, 0]] * moves[INPUTS[steps[1:]], paths[:, :-1], paths[:, 1:]].prod(1)
    return paths, dynamics * np.exp(FITS[steps, paths].sum(1))


def by_cell(cells, weights):
    return np.bincount(cells, weights, CELLS) / np.sum(weights)


# With one or two cells active, fewer cells are within reach than the grid has, which takes the sparse path.
@pytest.mark.parametrize(
    ("neighbours", "active", "reentry"),
    [
        (None, None, None),
        (RING, None, None),
        (None, 3, None),
        (RING, 1, None),
        (RING[:, :2], 2, None),
        (RING[:, :2], 2, 0.4),
    ],
)
@pytest.mark.slow
def test_equals_a_sum_over_all_paths(neighbours, active, reentry):
    grid = chain(neighbours, active, reentry)
    result = jt.run(grid, KEY, FITS, INPUTS, save=True)
    allowed, evidence = [], 1.0
    for step in range(STEPS):
        paths, joint = all_paths(neighbours, [*allowed, range(CELLS)], reentry)
        assert result.info.log_evidence[step] == pytest.approx(np.log(joint.sum() / evidence), abs=1e-4)
        allowed.append(np.argsort(-by_cell(paths[:, -1], joint))[:active])
        paths, joint = all_paths(neighbours, allowed, reentry)
        evidence = joint.sum()
        found = by_cell(result.saved.indices[step], np.exp(result.saved.log_weights[step]))
        np.testing.assert_allclose(found, by_cell(paths[:, -1], joint), atol=1e-5)

    smoothed = jt.grid_smooth(grid, result.saved, INPUTS)
    for step in range(STEPS):
        found = by_cell(smoothed.values[step], smoothed.weights[step])
        np.testing.assert_allclose(found, by_cell(paths[:, step], joint), atol=1e-5)
    np.testing.assert_array_equal(jt.grid_viterbi(grid, result.saved, INPUTS), paths[joint.argmax()])


@pytest.mark.parametrize("sparse", [{}, {"neighbours": 330, "active": 300}])
def test_uneven_cells_match_the_kalman_filter_and_smoother(sparse):
    # Cells differ sevenfold in width. Counting their volume twice, as the paper prints it, fails this test.
    edges = 0.9 * np.sinh(np.linspace(-2.6, 2.6, 401))
    observations = np.float32([0.7, 1.5, np.nan, 0.2, -0.9, -0.4])
    model = jt.Model(
        jt.Normal(0.0, 1.0), lambda x, u: jt.Normal(0.9 * x, 0.3), lambda x, y: jt.Normal(x, 0.5).log_prob(y)
    )
    grid = jt.grid_filter(model, (edges[1:] + edges[:-1]) / 2, volumes=np.diff(edges), **sparse)
    result = jt.run(grid, KEY, observations, save=True)

    linear = jt.linear_gaussian_model(jt.Normal(jnp.zeros(1), 1.0), [[0.9]], [[0.09]], [[1.0]], [[0.25]])
    exact = jt.run(jt.kalman_filter(linear), KEY, observations[:, None])
    np.testing.assert_allclose(result.mean, exact.mean[:, 0], atol=2e-3)
    np.testing.assert_allclose(result.sd, exact.sd[:, 0], atol=2e-3)
    assert result.log_evidence == pytest.approx(float(exact.log_evidence), abs=5e-3)

    steps, seen = np.arange(len(observations)), np.isfinite(observations)
    dynamics = (np.eye(len(steps)) - 0.9 * np.eye(len(steps), k=-1)) / np.where(steps, 0.3, 1)[:, None]
    covariance = np.linalg.inv(dynamics.T @ dynamics + np.diag(seen / 0.25))
    smoothed = jt.grid_smooth(grid, result.saved)
    np.testing.assert_allclose(smoothed.mean, covariance @ np.nan_to_num(observations) / 0.25, atol=2e-3)
    np.testing.assert_allclose(smoothed.sd, np.sqrt(np.diag(covariance)), atol=2e-3)


def test_an_impossible_observation_is_ignored():
    grid, broken, blank = chain(), FITS.copy(), FITS.copy()
    broken[2], blank[2] = -np.inf, 0
    with pytest.warns(RuntimeWarning, match="step 2"):
        result = jt.run(grid, KEY, broken, INPUTS, save=True)
    expected = jt.run(grid, KEY, blank, INPUTS, save=True)
    for decode in (lambda *args: jt.grid_smooth(*args).mean, jt.grid_viterbi):
        np.testing.assert_allclose(decode(grid, result.saved, INPUTS), decode(grid, expected.saved, INPUTS))


def test_a_very_unlikely_cell_survives_to_be_revived():
    fits = np.full((STEPS, CELLS), -500.0)
    fits[0, 0], fits[1:] = 0, -np.inf
    fits[1:, 4] = 0
    # No cell has a neighbour, so each keeps its own probability.
    result = jt.run(chain(np.full_like(RING, -1)), KEY, fits, INPUTS)
    np.testing.assert_allclose(result.mean, [0, 4, 4, 4, 4])


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators(platform):
    def decode(fits):
        grid = chain(RING[:, :2], 2)
        states = jt.run(grid, KEY, fits, INPUTS, save=True).saved
        return jt.grid_smooth(grid, states, INPUTS).mean, jt.grid_viterbi(grid, states, INPUTS)

    text = jax.export.export(jax.jit(decode), platforms=[platform])(np.float32(FITS)).mlir_module()
    assert "f64" not in text
    assert "callback" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": 3.0}, "points"),
        ({"points": (np.zeros(3), np.zeros(4))}, "points"),
        ({"volumes": np.ones(5)}, "volumes"),
        ({"volumes": 0.0}, "volumes"),
        ({"neighbours": RING + 1}, "from 0 to 5"),
        ({"neighbours": RING * 1.0}, "whole numbers"),
        ({"neighbours": 2}, "finite floats"),
        ({"active": 0}, "active"),
    ],
)
def test_bad_grids_are_refused(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.grid_filter(MODEL, **{"points": np.arange(CELLS)} | options)


def test_smoothing_needs_the_saved_states():
    with pytest.raises(jt.InputError, match="save=True"):
        jt.grid_smooth(chain(), None)
