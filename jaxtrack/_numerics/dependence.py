"""Whether a function's results depend on its argument, read from its program."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, Literal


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
