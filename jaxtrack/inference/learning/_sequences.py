"""The data of a learner: one sequence, or many that are independent given the parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxtrack._errors import InputError
from jaxtrack.inference._emission import Emission, emit
from jaxtrack.inference._filter import Filter, innermost_filter
from jaxtrack.inference._model import Model, likelihood
from jaxtrack.inference._run import check_sequences, run
from jaxtrack.inference._tree import as_float, describe, length, one_row, rows_of


class Sequences(eqx.Module):
    """`data` is (observations, inputs), which lead with time or, if `many`, with (sequences, time)."""

    data: tuple
    many: bool = eqx.field(static=True)

    @property
    def stacked(self) -> tuple:
        """The data with an axis of sequences, even if there is only one."""
        return self.data if self.many else one_row(self.data)

    def each(self, function: Callable, key: PRNGKeyArray, *others: PyTree) -> Any:
        """`function(key, data, *others)` of each sequence. The others and the results lead as the data do."""
        if not self.many:
            return function(key, self.data, *others)
        return jax.vmap(function)(jax.random.split(key, length(self.data)), self.data, *others)

    def log_evidence(self, filter: Filter, key: PRNGKeyArray) -> Float[Array, ""]:
        return jnp.sum(self.each(lambda key, data: run(filter, key, *data).log_evidence, key))


def _padded(observations: list | tuple, inputs: Any) -> tuple:
    """Sequences of any lengths, made as long as the longest with observations that are missing."""
    if inputs is not None and (not hasattr(inputs, "__len__") or len(inputs) != len(observations)):
        raise InputError(f"inputs must be a list with an item for each of the {len(observations)} sequences")
    pairs = [
        check_sequences(one, None if inputs is None else inputs[i]) for i, one in enumerate(observations)
    ]
    if len({str(jax.tree.map(lambda leaf: leaf.shape[1:], pair)) for pair in pairs}) != 1:
        raise InputError(f"the sequences may differ only in length, got {describe(pairs)}")
    lengths = set(map(length, pairs))

    def pad(leaf: Array, **how: Any) -> Array:
        return jnp.pad(leaf, [(0, max(lengths) - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), **how)

    if len(lengths) > 1:
        pairs = [
            (
                jax.tree.map(lambda leaf: pad(as_float(leaf), constant_values=jnp.nan), seen),
                jax.tree.map(lambda leaf: pad(leaf, mode="edge"), given),
            )
            for seen, given in pairs
        ]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *pairs)


def _read(observations: PyTree, inputs: PyTree, many: bool) -> Sequences:
    if many and isinstance(observations, list):
        return Sequences(_padded(observations, inputs), True)
    return Sequences(check_sequences(observations, inputs, axes=1 + many), many)


def _suits(make: Callable, parameters: PyTree, sequences: Sequences) -> bool:
    """Whether the Emission accepts a row of these data. Of many sequences, it must have just that shape."""
    verdict = []

    def look(parameters: PyTree, data: tuple) -> None:
        made = make(parameters)
        model = made if isinstance(made, Model) else getattr(innermost_filter(made), "model", None)
        if not (isinstance(model, Model) and isinstance(model.log_likelihood, Emission)):
            verdict.append(not sequences.many)
            return
        key, (observation, input) = jax.random.key(0), rows_of(rows_of(data, 0), 0)
        likelihood(model, observation, input)(state := model.initial.sample(key))
        drawn = emit(model.log_likelihood, state, input).sample(key) if sequences.many else observation
        verdict.append(jax.tree.map(jnp.shape, drawn) == jax.tree.map(jnp.shape, observation))

    jax.eval_shape(look, parameters, sequences.stacked)
    return verdict[0]


def read_sequences(
    observations: PyTree, inputs: PyTree, sequences: bool | None, make: Callable, parameters: PyTree
) -> Sequences:
    """Unless told which, the data are one sequence, or many if only that suits the model's Emission.

    `make(parameters)` gives the model, or a filter of it.
    """
    if sequences is not None and not isinstance(sequences, bool):
        raise InputError(f"sequences must be True, False or None, got {sequences!r}")
    if sequences is None:
        for many in False, True:
            try:
                if _suits(make, parameters, found := _read(observations, inputs, many)):
                    return found
            except ValueError:  # If neither reading suits, the learner meets this again, and reports it.
                continue
    try:
        return _read(observations, inputs, bool(sequences))
    except InputError as error:
        if sequences is None and isinstance(observations, list):
            raise InputError(f"{error}. If these are many sequences, pass sequences=True") from error
        raise
