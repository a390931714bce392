"""Exported programs, compiled for this CPU and kept as machine code.

JAX's persistent cache can only be asked for a program that has been lowered again, which for the tracker's
takes most of a second in every run. This goes to jaxlib directly, so like `xla.py` it is used only on a
release that was tested.
"""

import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtrack._numerics import xla
from jaxtrack._numerics.store import kept


def can_keep_executable(program: jax.export.Exported) -> bool:
    """Whether `load_or_compile` may be used. A random key is no plain array, so JAX must pass it."""
    plain = all(isinstance(kind.dtype, np.dtype) for kind in (*program.in_avals, *program.out_avals))
    return plain and xla.is_tested() and jax.default_backend() == "cpu"


def _machine(device: Any) -> tuple:
    """All that machine code depends on, but for its program. A cluster's nodes may share one cache."""
    from jaxlib import version, xla_client

    processor = xla_client.get_topology_for_devices([device]).fingerprint()
    return version.__version__, processor, os.environ.get("XLA_FLAGS"), xla.jax_variables()


def _caller(program: jax.export.Exported, executable: Any, device: Any) -> Callable:
    from jaxlib import lapack, xla_client

    lapack.prepare_lapack_call("potrf_ffi", np.float32)  # as lowering would; without it, a call crashes
    sharding = jax.sharding.SingleDeviceSharding(device)
    used: list[tuple[int, Any]] = [(index, program.in_avals[index]) for index in program.module_kept_var_idx]

    def placed(leaf: Any, kind: Any) -> Any:
        if isinstance(leaf, xla_client.ArrayImpl):
            return leaf
        return xla_client.batched_device_put(kind, sharding, [np.asarray(leaf, kind.dtype)], [device])

    def call(*leaves: Any) -> Any:
        results = executable.execute_sharded([placed(leaves[index], kind) for index, kind in used])
        arrays = [one for (one,) in results.disassemble_into_single_device_arrays()]
        return jax.tree.unflatten(program.out_tree, arrays)

    return call


def load_or_compile(
    folder: Path, program: jax.export.Exported, options: xla.Options, announce: Callable[[], None]
) -> Callable:
    """`program.call`, for leaves of exactly the kinds that were traced. `announce` precedes compiling."""
    from jax.extend.backend import get_compile_options

    device, made = jax.local_devices()[0], []

    def compile() -> bytes:
        announce()
        settings = get_compile_options(1, 1, env_options_overrides=xla.cpu_options(options))
        made.append(device.client.compile_and_load(program.mlir_module_serialized, [device], settings))
        return zlib.compress(made[0].serialize(), 1)

    code = kept(folder, repr((options, _machine(device))).encode() + program.mlir_module_serialized, compile)
    executable = (
        made[0] if made else device.client.deserialize_executable(zlib.decompress(code), [device], None)
    )
    return _caller(program, executable, device)
