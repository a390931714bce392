"""What a function's program shows: whether its results depend on its argument, and whether it is small."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

_MOST_SMALL_OPERATIONS = 400
_MOST_SMALL_VALUES = 1024  # in one array; with more, running is likely to take longer than compiling


def _reached(program: Jaxpr, inputs: Sequence[bool]) -> list[bool]:
    reached = {variable for variable, flag in zip(program.invars, inputs, strict=True) if flag}

    def flags(variables: Sequence[Any]) -> list[bool]:
        return [not isinstance(variable, Literal) and variable in reached for variable in variables]

    for step in program.eqns:
        given = flags(step.invars)
        is_call = step.primitive.name == "jit"
        results = _reached(step.params["jaxpr"].jaxpr, given) if is_call else [any(given)] * len(step.outvars)
        reached.update(variable for variable, flag in zip(step.outvars, results, strict=True) if flag)
    return flags(program.outvars)


def depends_on_argument(function: Callable, argument: Any) -> bool:
    """False only if no result can. Each result of a loop or a branch depends on all that it takes."""
    program = jax.make_jaxpr(function)(argument).jaxpr
    return any(_reached(program, [True] * len(program.invars)))


def _steps(program: Jaxpr) -> Iterator[JaxprEqn]:
    for step in program.eqns:
        yield step
        is_solve = step.primitive.name == "custom_linear_solve"  # It holds four versions of one operation.
        for inner in () if is_solve else jaxprs_in_params(step.params):
            yield from _steps(inner)


def is_small(program: Jaxpr) -> bool:
    """Whether it has few operations, all on small arrays."""
    found = list(itertools.islice(_steps(program), _MOST_SMALL_OPERATIONS + 1))
    sizes = (getattr(value.aval, "size", 0) for step in found for value in (*step.invars, *step.outvars))
    return len(found) <= _MOST_SMALL_OPERATIONS and max(sizes, default=0) <= _MOST_SMALL_VALUES
