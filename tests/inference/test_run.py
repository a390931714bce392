"""The driver, and what users trip over."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxtrack as jt
from tests.inference._exact import KEY, quickly
from tests.inference._filters import FILTERS

Y = np.random.default_rng(0).normal(0, 0.5, (6, 3)).astype(np.float32)


def decay(rate, x, u):
    return jt.Normal(rate * x, 0.3)


def near(x, y):
    return -0.5 * jnp.sum((y - x) ** 2)


def make(rate=0.9, log_likelihood=near, sd=1.0, **options):
    return jt.particle_filter(
        jt.Model(jt.Normal(jnp.zeros(3), sd), Partial(decay, rate), log_likelihood), 64, **options
    )


@pytest.fixture(scope="module")
def whole():
    return jt.run(make(), KEY, Y)


def test_online_steps_equal_the_scan(whole):
    filter = make()
    state, _ = filter.init(jax.random.fold_in(KEY, 0), Y[0])
    for t in range(1, len(Y)):
        state, _ = filter.step(jax.random.fold_in(KEY, t), state, Y[t])
    np.testing.assert_allclose(filter.mean(state), whole.mean[-1], atol=1e-5)
    np.testing.assert_allclose(filter.sd(state), whole.sd[-1], atol=1e-5)


def test_nothing_grows_with_steps_times_particles(whole):
    assert whole.mean.shape == whole.sd.shape == (6, 3) and whole.failed_at == -1
    assert max(leaf.size for leaf in jax.tree.leaves(whole)) == 64 * 3
    assert "f32[6,3]" in repr(whole) and "info.ess" in repr(whole)


def test_continuing_from_a_state_on_disk_with_a_progress_bar(whole, tmp_path, capsys):
    first = jt.run(make(), KEY, Y[:2], progress=True)
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", first.state)
    state = eqx.tree_deserialise_leaves(tmp_path / "state.eqx", whole.state)
    rest = jt.run(make(), KEY, Y[2:], state=state, start=2, progress=True)
    np.testing.assert_allclose(np.concatenate([first.mean, rest.mean]), whole.mean, atol=1e-5)
    assert "4/4" in capsys.readouterr().err


def test_new_values_do_not_retrace():
    traces = []

    def counted(x, y):
        traces.append(x)
        return near(x, y)

    first = jt.run(make(0.9, counted), KEY, Y)
    count = len(traces)
    second = jt.run(make(0.1, counted, sd=2, threshold=0.9), jax.random.PRNGKey(1), Y + 1)
    assert len(traces) == count and not np.allclose(first.mean, second.mean)


def test_python_integers_are_data():
    traces = []

    def counted(x, y):
        traces.append(x)
        return near(x, y)

    means = [make(log_likelihood=counted).init(KEY, count)[0].mean for count in (-1, 1)]
    assert len(traces) == 1 and np.all(means[0] < means[1])


def test_vmap_over_keys_sequences_and_parameters(whole):
    keys, sequences, rates = jnp.stack([jax.random.key(1), KEY]), np.stack([-Y, Y]), jnp.array([0.2, 0.9])
    results = quickly(jax.vmap(lambda key, y, rate: jt.run(make(rate), key, y)))(keys, sequences, rates)
    np.testing.assert_allclose(results.mean[1], whole.mean, atol=1e-5)
    np.testing.assert_allclose(results.mean[0], jt.run(make(0.2), keys[0], -Y).mean, atol=1e-5)
    np.testing.assert_allclose(results.state.mean, results.mean[:, -1], atol=1e-5)


def test_batched_evaluation_gives_the_same_answer_in_less_memory():
    table = np.random.default_rng(0).normal(size=(3, 2000)).astype(np.float32)
    model = make(log_likelihood=lambda x, y: jnp.sort((x - y) @ table)[10]).model
    sizes, means = [], []
    for batch_size in None, 4:
        filter = jt.particle_filter(dataclasses.replace(model, batch_size=batch_size), 64)
        program = jax.jit(lambda filter, y: filter.init(KEY, y)[0].mean).lower(filter, Y[0]).compile()
        sizes.append(program.memory_analysis().temp_size_in_bytes)
        means.append(program(filter, Y[0]))
    np.testing.assert_allclose(*means, atol=1e-5)
    assert sizes[1] < sizes[0] / 4


def test_nan_does_not_spread_and_an_impossible_step_is_named():
    y = Y.copy()
    y[:, 0], y[3, 0] = -0.5, 100.0
    with pytest.warns(RuntimeWarning, match="step 3"):
        result = jt.run(make(log_likelihood=lambda x, y: jnp.log(x[0] - y[0])), KEY, y)
    assert result.failed_at == 3 and result.info.failed.sum() == 1 and result.log_evidence == -np.inf
    assert np.isfinite(result.mean).all() and np.isfinite(result.sd).all()


def with_transition(transition):
    return jt.particle_filter(jt.Model(jt.Normal(jnp.zeros(3), 1.0), transition, near))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jt.run(make(log_likelihood=lambda x, y: x - y), KEY, Y),
            r"log_likelihood must return a scalar",
        ),
        (
            lambda: jt.run(make(), KEY, Y[:, :2]),
            r"log_likelihood failed when called with \(f32\[3\], f32\[2\]\)",
        ),
        (lambda: jt.run(with_transition(lambda x, u: x), KEY, Y), "transition must be a distribution"),
        (lambda: jt.run(with_transition(lambda x: x), KEY, Y), "transition failed"),
        (
            lambda: jt.run(with_transition(lambda x, u: jt.Normal(x[:2], 1.0)), KEY, Y),
            r"transition gives f32\[2\]",
        ),
        (
            lambda: jt.run(make(proposal=lambda x, y, u: jt.Normal(0.0, 1.0)), KEY, Y),
            r"proposal gives f32\[\]",
        ),
        (lambda: jt.run(make(), KEY, Y, Y[1:]), "one row per observation"),
        (lambda: jt.run(make(), KEY, Y[:0]), "not empty"),
        (lambda: jt.run(make(), 0, Y), "random key"),
        (lambda: jt.run(make().model, KEY, Y), "must be a Filter"),
        (lambda: jt.run(make(), KEY, Y, state=jt.Delta(Y[0])), "this filter's result.state"),
        (lambda: make(threshold=2.0), "threshold"),
        (lambda: jt.Model(jnp.zeros(3), decay, near), "initial must be a distribution"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(jt.InputError, match=message):
        call()


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_names_a_callback_of_the_wrong_shape(name):
    def short(x, u=None):
        return jt.Normal(x[:2], 1.0)

    start, emission = jt.Normal(jnp.zeros(3), 1.0), jt.Emission(lambda x: jt.Normal(x, 1.0))
    with pytest.raises(jt.InputError, match=r"Emission gives f32\[2\]"):
        jt.run(FILTERS[name](jt.Model(start, jt.Brownian(1.0), jt.Emission(short))), KEY, Y)
    with pytest.raises(jt.InputError, match=r"transition gives f32\[2\]"):
        jt.run(FILTERS[name](jt.Model(start, short, emission)), KEY, Y)


@pytest.mark.parametrize("name", ["kalman", "unscented", "gaussian-hmc", "map", "gauss-newton"])
def test_a_filter_that_cannot_take_integer_leaves_says_so(name):
    start = jt.Joint((jt.Categorical(jnp.zeros(2)), jt.Normal(jnp.zeros(3), 1.0)))
    model = jt.Model(start, lambda x, u: start, jt.Emission(lambda x: jt.Normal(x[1], 1.0)))
    with pytest.raises(jt.InputError, match="integer leaves"):
        jt.run(FILTERS[name](model), KEY, Y)
