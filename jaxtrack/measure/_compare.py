"""The differences between two recordings."""

from collections.abc import Sequence

import numpy as np
import scipy  # loads its submodules on first use

from jaxtrack.measure._movement import LEVEL
from jaxtrack.measure._rows import Difference, Measure


def _reaches(row: Measure) -> list[float]:
    """Half the interval of the measuring, and of the mean of so few items, where each is known."""
    found = [] if row.low is None or row.high is None else [(row.high - row.low) / 2]
    if row.sd is not None and row.n and row.n > 1:
        found.append(scipy.special.stdtrit(row.n - 1, (1 + LEVEL) / 2) * row.sd / np.sqrt(row.n))
    return found


def compare(before: Sequence[Measure], after: Sequence[Measure]) -> list[Difference]:
    """How each measure that two recordings share has changed, with a 90% interval.

    The interval holds both recordings' errors, taken to be independent, and the chance variation of a mean of
    few steps, jumps or repetitions. It does not hold a person's variation from day to day. Repetitions that
    were followed at different parts of the body are different exercises, and are not compared.
    """
    earlier, later = (
        {(r.activity, r.measure, r.side): r for r in rows if r.number is None} for rows in (before, after)
    )
    alike = len({rows[key].note for rows in (earlier, later) for key in rows if key[1] == "count"}) < 2
    differences = []
    for key, first in earlier.items():
        second = later.get(key)
        if second is None or first.value is None or second.value is None:
            continue
        if first.activity == "repetitions" and not alike:
            continue
        change, reaches = second.value - first.value, [_reaches(first), _reaches(second)]
        half = float(np.linalg.norm(np.concatenate(reaches)))
        low, high = (change - half, change + half) if all(reaches) else (None, None)
        values = first.value, second.value, change, low, high
        differences.append(Difference(first.measure, first.side, *values, first.unit, first.activity))
    return differences
