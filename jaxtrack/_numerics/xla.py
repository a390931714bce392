"""Advice to XLA on a CPU: compiler options, threads, and bars to fusion.

None of it changes an answer beyond rounding, and an option that the installed jaxlib lacks is left out.
"""

import functools
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

Options = tuple[tuple[str, Any], ...]

# The library kernels that XLA would call cost more to launch than small arrays take to compute.
SMALL_LOOPS: Options = (("xla_cpu_experimental_ynn_fusion_type", ""),)
if jax.__version_info__ >= (0, 11):  # It unrolls less, and so compiles a third sooner and runs as fast.
    SMALL_LOOPS += (("xla_backend_optimization_level", 1),)
# Only jaxlib 0.10 has the older code generator. It takes about half the time, but on some programs, such as
# the physical walker, its memory explodes. It is for programs that are known to suit it.
QUICK_CODEGEN: Options = (("xla_cpu_use_fusion_emitters", False),)
UNOPTIMISED: Options = (("xla_backend_optimization_level", 0),)


def use_one_thread() -> None:
    """Run each of this process's programs on one thread, unless the user has chosen a number of threads.

    Handing a small loop to XLA's pool takes longer than running it. It must precede the first computation.
    """
    if not {"PJRT_NPROC", "NPROC"} & os.environ.keys():
        os.environ["PJRT_NPROC"] = "1"


def cpu_options(wanted: Options = SMALL_LOOPS) -> dict[str, Any]:
    """Those of the wanted compiler options that apply here, for `jax.jit(compiler_options=...)`."""
    return _known(wanted) if jax.default_backend() == "cpu" else {}


@functools.cache
def _known(wanted: Options) -> dict[str, Any]:
    probe, known = jax.jit(lambda: ()).lower(), {}
    for name, value in wanted:
        with suppress(ValueError, RuntimeError):
            probe.compile({name: value})
            known[name] = value
    return known


def unfused(function: Callable[[Array], Array], integers: Array) -> Array:
    """`function(integers)`, computed apart from what precedes and follows it.

    On a CPU, XLA fuses arithmetic into a neighbouring gather, and then cannot vectorise it. A branch that is
    always taken prevents that; an optimisation barrier does not.
    """

    def branch(integers: Array) -> Array:
        result = jax.eval_shape(function, integers)
        always = (integers.ravel()[0] | 1) != 0
        return jax.lax.cond(always, function, lambda _: jnp.zeros(result.shape, result.dtype), integers)

    return jax.lax.platform_dependent(integers, cpu=branch, default=function)


def stored(finite: Array) -> Array:
    """The same values, computed once.

    XLA repeats cheap operations in every loop that uses their result, and so compiles the 200 of a random
    number many times over. It does not repeat a division, and cannot see that this one is by one.
    """
    if jnp.issubdtype(finite.dtype, jnp.integer):
        return jax.lax.div(finite, (finite | 1) & 1)
    return finite / jnp.maximum(0 * finite, 1)
