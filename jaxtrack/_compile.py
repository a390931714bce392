"""`jit` with the CPU compiler options that suit many small loops."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# On the tracker's step these about halve both the time to compile and the time to run: the library kernels
# that XLA would call cost more to launch than its small arrays take to compute.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _options() -> dict[str, Any]:
    """The options that this version of XLA knows; their names are not a stable interface."""
    if jax.default_backend() != "cpu":
        return {}
    probe, known = jax.jit(lambda: ()).lower(), {}
    for name, value in _CPU_OPTIONS.items():
        try:
            probe.compile({name: value})
        except (ValueError, RuntimeError):
            continue
        known[name] = value
    return known


def tuned_jit(function: Callable, static_argnums: tuple[int, ...] = ()) -> Callable:
    """`jax.jit` with full-precision products, for a function that is called from the host and nowhere else."""

    @functools.cache
    def compiled() -> Callable:
        @functools.wraps(function)
        def precise(*args: Any) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(*args)

        return jax.jit(precise, static_argnums=static_argnums, compiler_options=_options())

    return functools.wraps(function)(lambda *args: compiled()(*args))
