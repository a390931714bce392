"""Run by test_devices.py in a process with several devices; with arguments, as one of two processes."""

import sys

import jax
import numpy as np
import pytest

COUNT = 2**18  # particles: so many that two runs agree even after rounding has parted them

if __name__ == "__main__":
    if distributed := len(sys.argv) > 1:
        jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])

    import jaxtrack as jt
    from tests.inference._exact import FILTERED, INPUTS, KEY, OBSERVATIONS, linear_model

    model, mesh = linear_model(), jax.make_mesh((jax.device_count(),), ("particles",))
    assert mesh.size == (4 if distributed else 8)

    def assert_split(array):
        assert array.addressable_shards[0].data.shape[0] == array.shape[0] // mesh.size

    one, many = (
        jt.run(jt.particle_filter(model, COUNT, threshold=1.0, mesh=where), KEY, OBSERVATIONS, INPUTS)
        for where in (None, mesh)
    )
    assert_split(many.state.values)
    # The random numbers are the same, so the runs differ only where rounding moves an offspring.
    np.testing.assert_allclose(many.mean[0], one.mean[0], atol=1e-4)
    np.testing.assert_allclose(many.mean, one.mean, atol=0.01)
    np.testing.assert_allclose(many.log_evidence, one.log_evidence, atol=0.02)

    # All the weight lies on the first device, and must reach the others.
    lopsided = jt.Particles(many.state.values, np.where(np.arange(COUNT) == 5, 0, -np.inf).astype(np.float32))
    state, _ = jt.particle_filter(model, COUNT, mesh=mesh).step(KEY, lopsided, OBSERVATIONS[1])
    assert all(np.all(shard.data == 5) for shard in state.ancestors.addressable_shards)

    if not distributed:
        state, _ = jt.hmc_filter(model, 64, mesh=mesh).init(KEY, OBSERVATIONS[0])
        state, _ = jt.hmc_filter(model, 64, mesh=mesh).step(KEY, state, OBSERVATIONS[1], INPUTS[1])
        assert_split(state.samples)
        np.testing.assert_allclose(state.mean, FILTERED.mean[1], atol=1e-3)
        np.testing.assert_allclose(state.variance, FILTERED.variance[1], rtol=1e-3)

        for make in (
            lambda **options: jt.tempered_filter(model, 1024, **options),
            lambda **options: jt.annealed_filter(model, 1024, layers=2, **options),
            lambda **options: jt.rao_blackwellised_filter(
                model.initial, model.transition, lambda _: model, 1024, **options
            ),
        ):
            filter = make(mesh=mesh)
            state, _ = filter.step(KEY, filter.init(KEY, OBSERVATIONS[0])[0], OBSERVATIONS[1], INPUTS[1])
            assert_split(state.log_weights)
            filter = make()
            alone, _ = filter.step(KEY, filter.init(KEY, OBSERVATIONS[0])[0], OBSERVATIONS[1], INPUTS[1])
            # Repeated resampling makes rounding part the runs, so they agree only as independent ones do.
            error = np.asarray(filter.sd(alone)) * np.sqrt(2 / alone.ess)
            assert np.all(np.abs(np.subtract(filter.mean(state), filter.mean(alone))) < 5 * error)

        alone, split = (
            jt.hmc_smoother(model, KEY, OBSERVATIONS, INPUTS, draws=512, starts=1, mesh=where)
            for where in (None, mesh)
        )
        assert_split(split.values)
        np.testing.assert_allclose(split.values, alone.values, atol=1e-3)

        sequences, kalman = np.linspace(-1, 1, 8)[:, None, None] * OBSERVATIONS, jt.kalman_filter(model)
        batch = jt.run_batch(kalman, KEY, sequences, np.stack([INPUTS] * 8), mesh=mesh)
        assert_split(batch.mean)
        np.testing.assert_allclose(np.asarray(batch.mean)[-1], FILTERED.mean, atol=1e-5)
        with pytest.raises(jt.InputError, match="multiple of the mesh's 8"):
            jt.particle_filter(model, 100, mesh=mesh)
    print("agreed")
