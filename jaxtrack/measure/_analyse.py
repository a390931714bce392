"""Finding the activities in a movement, and measuring each."""

from collections.abc import Iterable

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.measure._gait import measure_gait
from jaxtrack.measure._jumps import find_flights, measure_jumps
from jaxtrack.measure._movement import Movement
from jaxtrack.measure._repetitions import find_sets, measure_repetitions
from jaxtrack.measure._results import ACTIVITIES, Results
from jaxtrack.measure._rows import Bout
from jaxtrack.measure._stretch import Stretch, stretches
from jaxtrack.measure._swings import find_swings

_FEWEST_SWINGS, _FEWEST_IF_NAMED = 3, 2
_AROUND_A_JUMP = 0.6  # seconds of dip and landing, which are no steps and no squats


def _outside(stretch: Stretch, bouts: Iterable[Bout]) -> np.ndarray:
    free = np.ones(len(stretch), bool)
    for activity, start, stop in bouts:
        margin = _AROUND_A_JUMP * (activity == "jump")
        free[slice(*np.searchsorted(stretch.times, [start - margin, stop + margin]))] = False
    return free


def analyse(movement: Movement, activity: str | None = None) -> Results:
    """Find the walks, runs, jumps and repetitions in a movement, and measure them.

    Bouts and events are found on the estimate. Each is then timed and measured again on every draw, which
    gives the 90% intervals. A figure whose interval is too wide to be of use is withheld, with the reason.

    Args:
        movement: the joints, and the draws.
        activity: one of `ACTIVITIES`, to look for that alone, and to accept a shorter or smaller one.
    """
    if activity not in (None, *ACTIVITIES):
        raise InputError(f"there is no activity {activity!r}; choose {', '.join(ACTIVITIES)}")
    parts, jumps, gait, repetitions = list(stretches(movement)), Results(), Results(), Results()
    if activity in (None, "jump"):
        jumps = measure_jumps([flight for part in parts for flight in find_flights(part)])
    if activity in (None, "walk", "run"):
        fewest = _FEWEST_IF_NAMED if activity else _FEWEST_SWINGS
        bouts = [bout for part in parts for bout in find_swings(part, _outside(part, jumps.bouts), fewest)]
        gait = measure_gait(bouts, activity)
    if activity in (None, "repetitions"):
        free = [(part, _outside(part, jumps.bouts + gait.bouts)) for part in parts]
        repetitions = measure_repetitions(find_sets(free, activity is not None))
    found = (gait, jumps, repetitions)
    return Results(
        [row for own in found for row in own.measures],
        sorted((event for own in found for event in own.events), key=lambda event: event.time),
        gait.cycles,
        sorted((bout for own in found for bout in own.bouts), key=lambda bout: bout.start),
    )
