"""The driver: one scan over time, for every filter."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._checks import call, check_callable, check_count, check_key, is_traced
from jaxtrack.inference._failures import with_failures_explained
from jaxtrack.inference._filter import Filter, Info, innermost_filter
from jaxtrack.inference._health import (
    PROBLEMS,
    Health,
    assess,
    is_readable,
    warn_of_problems,
    with_data_checked,
)
from jaxtrack.inference._sharding import check_mesh, shard
from jaxtrack.inference._tree import (
    RAGGED_REMEDY,
    as_arrays,
    compiled,
    concatenate,
    describe,
    length,
    one_row,
    rows_of,
    same_structure,
)


class Result(eqx.Module):
    """A filtered sequence. T observations give T rows.

    Attributes:
        mean: the posterior mean at each step, in the structure of the model's state.
        sd: its standard deviation.
        info: the filter's diagnostics at each step.
        state: the filter's state after the last step.
        saved: what `save` returned at each step, or None.
        health: what went wrong at each step, if anything; `health.ok` sums it up.
    """

    mean: PyTree
    sd: PyTree
    info: Any
    state: Any
    saved: PyTree = None
    health: Health | None = eqx.field(default=None, kw_only=True)
    _had_inputs: bool = eqx.field(static=True, default=False, kw_only=True)
    _linearise: Any = eqx.field(default=None, kw_only=True)  # A Kalman filter's, for `backward_simulation`.

    @property
    def log_evidence(self) -> Float[Array, "..."]:
        """log p(all the observations)."""
        if getattr(self.info, "log_evidence", None) is None:
            raise InputError("this filter does not estimate the evidence")
        return jnp.sum(self.info.log_evidence, axis=-1)

    @property
    def failed_at(self) -> Int[Array, "..."]:
        """The first row whose observation was impossible under every hypothesis, or -1."""
        failed = getattr(self.info, "failed", jnp.zeros(1, bool))
        return jnp.where(jnp.any(failed, axis=-1), jnp.argmax(failed, axis=-1), -1)

    def __repr__(self) -> str:
        lines = [f"mean, sd: {describe(self.mean)}", f"state: {type(self.state).__name__}"]
        if self.health is not None and is_readable(self.health):
            lines += [f"health: {line}" for line in self.health.problems() or ["ok"]]
        if self.saved is not None:
            lines.append(f"saved: {describe(self.saved)}")
        for name, value in getattr(self.info, "__dict__", {}).items():
            if (
                isinstance(value, jax.Array)
                and not is_traced(value)
                and value.is_fully_addressable
                and value.size
            ):
                values = np.asarray(value, dtype=float)
                if name in ("log_evidence", "failed", "resampled", "divergences", "out_of_stages"):
                    lines.append(f"info.{name}: {values.sum():.6g} in all")
                elif name not in PROBLEMS and (values := values[~np.isnan(values)]).size:
                    lines.append(f"info.{name}: mean {values.mean():.3g}, least {values.min():.3g}")
        return "Result(\n  " + "\n  ".join(lines) + "\n)"


def _whole_state(state: Any) -> Any:
    return state


def _for_smoothers(filter: Filter, data: tuple, save: Callable | None) -> dict[str, Any]:
    linearise = None if save is None else getattr(innermost_filter(filter), "_backward_linearise", None)
    return {"_had_inputs": data[1] is not None, "_linearise": linearise}


def _with_flags_of(rows: tuple, others: tuple) -> tuple:
    """An `Info` that a filter builds by hand need not list the flags that the library's steps raise."""
    mean, sd, info, saved = rows
    if not (isinstance(info, Info) and isinstance(others[2], Info)):
        return rows
    theirs = (name for name in PROBLEMS if getattr(others[2], name, None) is not None)
    lacking = {name: jnp.zeros(length(mean), bool) for name in theirs if getattr(info, name) is None}
    return mean, sd, dataclasses.replace(info, **lacking), saved


@compiled
def _scan(
    filter: Filter, key: PRNGKeyArray, data: tuple, state: Any, start: Array, save: Callable | None
) -> Result:
    def row(state: Any, info: Any) -> tuple:
        return filter.mean(state), filter.sd(state), info, None if save is None else call("save", save, state)

    def step(state: Any, item: tuple) -> tuple[Any, tuple]:
        key, (observation, input) = item
        state, info = filter.step(key, state, observation, input)
        return state, row(state, info)

    def steps(state: Any, keys: PRNGKeyArray, data: tuple) -> tuple[Any, tuple]:
        if hasattr(filter, "_all_steps") and len(keys):  # It can take them all at once.
            states, infos = filter._all_steps(keys, state, data)
            return rows_of(states, -1), jax.vmap(row)(states, infos)
        return filter._scan_steps(step, row, state, (keys, data))

    # A step's key depends only on its number, so a run can be cut anywhere and continued.
    keys = jax.vmap(functools.partial(jax.random.fold_in, key))(start + jnp.arange(length(data)))
    if state is None and hasattr(filter, "_before_the_first"):  # One program may serve all the steps.
        state = filter._before_the_first(*rows_of(data, 0))
    if state is None:
        state, info = filter.init(keys[0], *rows_of(data, 0))
        first = one_row(row(state, info))
        state, rest = steps(state, *rows_of((keys, data), slice(1, None)))
        first, rest = _with_flags_of(first, rest), _with_flags_of(rest, first)
        if not same_structure(first, rest):
            raise InputError(
                f"init and step must report the same fields, got {describe(first[2])} and {describe(rest[2])}"
            )
        rows = concatenate([first, rest])
    else:
        try:
            state, rows = steps(state, keys, data)
        except (AttributeError, TypeError) as error:
            own = jax.eval_shape(lambda: filter.init(keys[0], *rows_of(data, 0))[0])
            if describe(own) == describe(jax.eval_shape(lambda: state)):
                raise
            raise InputError(
                f"state must be this filter's result.state, {describe(own)}; got {describe(state)}"
            ) from error
    health = assess(rows[0], rows[1], rows[2], state, length(data))
    return Result(
        rows[0], rows[1], rows[2], state, rows[3], health=health, **_for_smoothers(filter, data, save)
    )


def _scan_with_progress(
    filter: Filter, key: PRNGKeyArray, data: tuple, state: Any, start: Array, save: Callable | None
) -> Result:
    """The same scan in about fifty pieces, between which the host draws the bar."""
    from tqdm.auto import tqdm

    if is_traced((filter, key, data, state)):
        raise InputError("progress=True cannot be used under jit, vmap or grad")
    total = length(data)
    size = -(-total // 50)
    # The odd piece goes first: it includes `init`, and needs its own compilation anyway.
    edges = [0, *range(total % size or size, total + 1, size)]
    pieces = []
    with tqdm(total=total, unit="step") as bar:
        for first, stop in itertools.pairwise(edges):
            piece = _scan(filter, key, rows_of(data, slice(first, stop)), state, start + first, save)
            state = jax.block_until_ready(piece.state)
            pieces.append((piece.mean, piece.sd, piece.info, piece.saved))
            bar.update(stop - first)
    mean, sd, info, saved = concatenate(pieces)
    health = compiled(assess)(mean, sd, info, state, total)
    return Result(mean, sd, info, state, saved, health=health, **_for_smoothers(filter, data, save))


def check_sequences(observations: PyTree, inputs: PyTree, axes: int = 1) -> tuple[PyTree, PyTree]:
    """Both as arrays, which must agree on their leading axes."""
    observations, inputs = as_arrays(observations), as_arrays(inputs)
    leading = "time" if axes == 1 else "sequences and time"
    shapes = {leaf.shape[:axes] for leaf in jax.tree.leaves(observations)}
    if len(shapes) != 1 or len(min(shapes)) < axes or 0 in min(shapes):
        raise InputError(
            f"observations must be arrays that lead with {leading}, of one length and not empty; "
            f"got {describe(observations)}. Stack a list of steps into one array; {RAGGED_REMEDY}"
        )
    if any(leaf.shape[:axes] not in shapes for leaf in jax.tree.leaves(inputs)):
        raise InputError(
            f"inputs need one row per observation, the first included: observations are "
            f"{describe(observations)}, inputs are {describe(inputs)}"
        )
    return observations, inputs


def warn_of_forgotten_inputs(name: str, result: Result, inputs: PyTree) -> None:
    if inputs is None and getattr(result, "_had_inputs", False):
        message = f"the filter ran with inputs, but {name} was given none; its transition gets None"
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def _check_options(filter: Any, save: Callable | bool | None) -> Callable | None:
    if not isinstance(filter, Filter):
        raise InputError(
            f"filter must be a Filter, such as particle_filter(model); got {type(filter).__name__}"
        )
    if save is None or isinstance(save, bool):
        return _whole_state if save else None
    check_callable("save", save, "state -> pytree")
    return save


def run(
    filter: Filter,
    key: PRNGKeyArray,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    save: Callable[[Any], PyTree] | bool | None = None,
    state: Any = None,
    start: int = 0,
    progress: bool = False,
) -> Result:
    """Filter a sequence. It can be used under `jit` and `vmap`, and under `grad` unless it has Markov moves.

    It warns of each kind of trouble in `result.health`. Under `jit` or `vmap` it cannot, so read that.

    Args:
        filter: any `Filter`.
        key: step t gets `jax.random.fold_in(key, t)`.
        observations: a pytree whose leaves lead with time.
        inputs: likewise. Row t drives the transition into step t, so only a likelihood can see row 0.
        save: `state -> pytree` to keep at each step, or True for the whole state, which smoothers need.
            By default memory does not grow with steps × particles.
        state: continue from this `result.state`.
        start: the number of steps already taken. With the same key, a continued run equals an unbroken one.
        progress: show a progress bar.
    """
    save = _check_options(filter, save)
    data = check_sequences(observations, inputs)
    if not is_traced(start):
        check_count("start", start, 0)
    scan = _scan_with_progress if progress else _scan
    result = scan(filter, check_key(key), data, state, jnp.asarray(start, jnp.int32), save)
    return _checked(filter, result, (observations, inputs), data, start)


def _checked(filter: Filter, result: Result, given: tuple, data: tuple, start: int = 0) -> Result:
    assert result.health is not None
    health = with_failures_explained(with_data_checked(result.health, given), filter, result.mean, data)
    warn_of_problems(health, start)
    return dataclasses.replace(result, health=health)


@compiled
def _scan_batch(
    filter: Filter, keys: PRNGKeyArray, data: tuple, save: Callable | None, mesh: Mesh | None
) -> Result:
    scan = jax.vmap(lambda key, data: _scan(filter, key, data, None, jnp.int32(0), save))
    return shard(scan(keys, shard(data, mesh)), mesh)


def run_batch(
    filter: Filter,
    key: PRNGKeyArray,
    observations: PyTree,
    inputs: PyTree = None,
    *,
    save: Callable[[Any], PyTree] | bool | None = None,
    mesh: Mesh | None = None,
) -> Result:
    """`run` on many sequences, which lead every array and are split over the devices of `mesh`.

    Sequence i gets `jax.random.split(key, sequences)[i]`.
    """
    save = _check_options(filter, save)
    data = check_sequences(observations, inputs, axes=2)
    mesh = check_mesh(mesh, "the number of sequences", length(data))
    result = _scan_batch(filter, jax.random.split(check_key(key), length(data)), data, save, mesh)
    return _checked(filter, result, (observations, inputs), data)
