"""What depends on XLA's internals: compiler options, the LAPACK batch threshold, and bars to fusion.

None of it is a stable interface, so each is used only on a release of jaxlib on which it was measured. Any
other release gets the safe path, which gives the same answers more slowly: no compiler options, one matrix in
each LAPACK call, and XLA's own choice of fusions. To admit a release, add it to `TESTED_RELEASES`, then run
`tests/test_linalg.py`, `tests/test_compile.py`, `tests/test_products.py` and the benchmarks. That also admits
it to `executables.py` and `products.py`.
"""

import functools
import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array

Options = tuple[tuple[str, Any], ...]

TESTED_RELEASES = ("0.10",)

# The library kernels that XLA would call cost more to launch than small arrays take to compute.
SMALL_LOOPS: Options = (("xla_cpu_experimental_ynn_fusion_type", ""), ("xla_cpu_prefer_vector_width", 512))
# XLA's older code generator takes about half the time, but on some programs, such as the physical walker, its
# memory explodes. It is only for programs that are known to suit it.
QUICK_CODEGEN: Options = (("xla_cpu_use_fusion_emitters", False),)
# These passes rewrite nested loops over and over, and what they lift out of a small one costs more to carry.
_LOOP_PASSES = "while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-while-loops"
# For a long program around a small model: half the time to compile, and no more to run.
SMALL_MODEL: Options = (
    *SMALL_LOOPS,
    *QUICK_CODEGEN,
    ("xla_backend_optimization_level", 1),
    ("xla_disable_hlo_passes", _LOOP_PASSES),
)
# For a long program that one thread runs for every frame: small matrix products are compiled in place, and
# arrays share memory, so that more stays in the cache. It runs about a seventh faster.
ONE_THREAD: Options = (
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)
UNOPTIMISED: Options = (("xla_backend_optimization_level", 0),)

_UNSPLIT_OPERATIONS = 190_000  # jaxlib splits a batch of LAPACK calls over threads from 200,000
# The older generator's time grew only linearly on chains of slices and stacks of about this many operations.
_MOST_SMALL_OPERATIONS = 400
_MOST_SMALL_VALUES = 1024  # in one array; with more, running is likely to take longer than compiling


def is_tested() -> bool:
    """Whether the installed jaxlib is a release whose internals were measured."""
    return ".".join(jaxlib.__version__.split(".")[:2]) in TESTED_RELEASES


def use_one_thread() -> None:
    """Run each of this process's programs on one thread, unless the user has chosen a number of threads.

    Handing a small loop to XLA's pool takes longer than running it. It must precede the first computation.
    """
    if is_tested() and not {"PJRT_NPROC", "NPROC"} & os.environ.keys():
        os.environ["PJRT_NPROC"] = "1"


def jax_variables() -> list[tuple[str, str]]:
    """The settings in the environment that may change a program."""
    return sorted(
        item for item in os.environ.items() if item[0].startswith("JAX_") and "CACHE" not in item[0]
    )


def cpu_options(wanted: Options = SMALL_LOOPS) -> dict[str, Any]:
    """Those of the wanted compiler options that are safe here, for `jax.jit(compiler_options=...)`."""
    return _known(wanted) if is_tested() and jax.default_backend() == "cpu" else {}


@functools.cache
def _known(wanted: Options) -> dict[str, Any]:
    probe, known = jax.jit(lambda: ()).lower(), {}
    for name, value in wanted:
        with suppress(ValueError, RuntimeError):
            probe.compile({name: value})
            known[name] = value
    return known


def is_small(program: Jaxpr) -> bool:
    """Whether a model's program suits `SMALL_MODEL`."""

    def steps(program: Jaxpr) -> Iterator[JaxprEqn]:
        for step in program.eqns:
            yield step
            is_solve = (
                step.primitive.name == "custom_linear_solve"
            )  # It holds four versions of one operation.
            for inner in () if is_solve else jaxprs_in_params(step.params):
                yield from steps(inner)

    found = list(itertools.islice(steps(program), _MOST_SMALL_OPERATIONS + 1))
    sizes = (getattr(value.aval, "size", 0) for step in found for value in (*step.invars, *step.outvars))
    return len(found) <= _MOST_SMALL_OPERATIONS and max(sizes, default=0) <= _MOST_SMALL_VALUES


def unsplit_batch(operations: float) -> int:
    """How many LAPACK calls of this cost a CPU can be given at once, without splitting them over threads."""
    return max(1, int(_UNSPLIT_OPERATIONS / max(operations, 1))) if is_tested() else 1


def unfused(function: Callable[[Array], Array], integers: Array) -> Array:
    """`function(integers)`, computed apart from what precedes and follows it.

    On a CPU, XLA fuses arithmetic into a neighbouring gather, and then cannot vectorise it. A branch that is
    always taken prevents that; an optimisation barrier does not.
    """
    if not is_tested():
        return function(integers)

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
    if not is_tested():
        return finite
    if jnp.issubdtype(finite.dtype, jnp.integer):
        return jax.lax.div(finite, (finite | 1) & 1)
    return finite / jnp.maximum(0 * finite, 1)
