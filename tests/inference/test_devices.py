"""What can be shown without an accelerator: lowering for one, and sharding over simulated devices."""

import functools
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtrack as jt
from tests._lapack import split_batches
from tests.inference._exact import INPUTS, KEY, OBSERVATIONS, linear_model
from tests.inference._filters import FILTERS


def assert_lowers(function):
    def whole_run(key, observations, inputs):
        return jax.tree.leaves(function(key, observations, inputs))

    exported = jax.export.export(jax.jit(whole_run), platforms=("cuda", "tpu"))(KEY, OBSERVATIONS, INPUTS)
    text = exported.mlir_module()
    assert not re.search(r"[<x]f64>|custom_call @\w*callback", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("name", FILTERS)
def test_lowers_for_cuda_and_tpu(name):
    assert_lowers(functools.partial(jt.run, FILTERS[name](linear_model())))


@pytest.mark.slow
@pytest.mark.parametrize("smoother", [jt.laplace_smoother, jt.hmc_smoother])
def test_a_path_smoother_lowers_takes_float64_and_cannot_hang_a_cpu(smoother):
    assert_lowers(functools.partial(smoother, linear_model()))

    def make(log_sd):
        return jt.Model(
            jt.Normal(jnp.zeros(24), 1.0), jt.Brownian(jnp.exp(log_sd)), lambda x, y: -((x @ y) ** 4)
        )

    with jax.enable_x64():
        paths = jax.jit(jax.vmap(lambda y: smoother(make, KEY, y, prior=jt.Normal(0.0, 1.0)).values))
        lowered = paths.lower(np.zeros((16, 64, 24)))
    assert lowered.out_info.dtype == np.float64 and not split_batches(lowered)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.slow
def test_no_batch_of_matrices_can_hang_a_cpu(name):
    """Each particle has its own covariances, and the whole filter is under `vmap`."""

    def around(x, u=None):
        return jt.MultivariateNormal(x, jnp.eye(24) + (name != "parallel" and jnp.outer(x, x)))

    filter = FILTERS[name](jt.Model(around(jnp.ones(24)), around, jt.Emission(around)))

    def runs(key, y):
        result = jt.run(filter, key, y, save=name == "kalman")
        return result, jt.kalman_smoother(filter, result) if name == "kalman" else None

    assert not split_batches(jax.jit(jax.vmap(runs)).lower(jax.random.split(KEY, 64), np.zeros((64, 2, 24))))


@pytest.mark.parametrize("name", ["unscented", "auxiliary", "tempered", "annealed", "hmc", "swarm"])
@pytest.mark.slow
def test_float64_when_it_is_enabled(name):
    with jax.enable_x64():
        filter = FILTERS[name](linear_model())
        assert jax.eval_shape(lambda: jt.run(filter, KEY, OBSERVATIONS, INPUTS)).mean.dtype == np.float64


@pytest.mark.slow
def test_the_hmc_filters_work_is_linear_in_its_chains():
    """No array pairs every chain with every ancestor."""
    filter = jt.hmc_filter(linear_model(), 1000)
    state, _ = jax.eval_shape(lambda: filter.init(KEY, OBSERVATIONS[0]))
    text = jax.jit(lambda state: filter.step(KEY, state, OBSERVATIONS[1])).lower(state).as_text()
    sizes = [
        np.prod(list(map(int, shape.split("x")[:-1])))
        for shape in set(re.findall(r"tensor<((?:\d+x)+)", text))
    ]
    assert 8 * 1000 <= max(sizes) <= 100 * 1000


def launch(devices, *arguments):
    flags = f"--xla_force_host_platform_device_count={devices} --xla_backend_optimization_level=0"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, "-m", "tests.inference._sharded", *arguments],
        cwd=Path(__file__).parents[2],
        env=environment
        | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def assert_succeed(processes):
    try:
        for process in processes:
            output, _ = process.communicate(timeout=900)
            assert process.returncode == 0 and "agreed" in output, output
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_eight_devices_agree_with_one():
    assert_succeed([launch(8)])


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    assert_succeed([launch(2, address, str(rank)) for rank in range(2)])


def test_a_mesh_must_be_a_mesh():
    with pytest.raises(jt.InputError, match="Mesh"):
        jt.particle_filter(linear_model(), mesh=jax.devices())
