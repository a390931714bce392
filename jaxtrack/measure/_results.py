"""All that measuring a movement gives, and its main figures in words."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from jaxtrack.measure._rows import Bout, CyclePoint, Event, Measure

_TITLES = {"walk": "Walk", "run": "Run", "jump": "Jump", "repetitions": "Repetitions"}
ACTIVITIES = tuple(_TITLES)
"""What can be measured."""

_MAIN = ("speed", "cadence", "step_length", "hip_rise", "flight_height", "contact_time", "depth", "duration")
_DECIMALS = {"m": 3, "s": 3, "m/s": 2, "": 0}


def worded(value: float, low: float | None, high: float | None, unit: str, sign: str = "") -> str:
    """Such as "1.21 m/s (1.15 to 1.27)"."""
    layout = f"{sign}.{_DECIMALS.get(unit, 1)}f"
    ends = "" if low is None or low == high else f" ({low:{layout}} to {high:{layout}})"
    return f"{value:{layout}} {unit}".rstrip() + ends


def main_figures(measures: Sequence[Measure]) -> list[str]:
    """A line for each activity."""
    lines = []
    for activity, title in _TITLES.items():
        own = [row for row in measures if row.activity == activity and row.number is None]
        parts = [
            f"{row.measure.replace('_', ' ')} "
            + ("withheld" if row.value is None else worded(row.value, row.low, row.high, row.unit))
            for row in own
            if row.side == "both" and (not row.unit or row.measure in (*_MAIN, "sit_to_stand_time"))
        ]
        hidden = sum(row.value is None for row in own)
        lines += [f"{title}: {', '.join(parts)}." + f" {hidden} withheld." * bool(hidden)] * bool(own)
    if any(row.low is not None and row.unit for row in measures):
        lines.append("Brackets hold 90% intervals.")
    return lines


@dataclass(frozen=True, repr=False)
class Results:
    """What `analyse` found.

    Attributes:
        measures: the figures. In each activity, those of single jumps or repetitions precede the means.
        events: in order of time.
        cycles: the legs' mean angles over the gait cycle.
        bouts: when each activity went on.
    """

    measures: list[Measure] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    cycles: list[CyclePoint] = field(default_factory=list)
    bouts: list[Bout] = field(default_factory=list)

    def get(self, measure: str, side: str = "both", activity: str | None = None) -> Measure | None:
        """The row that sums up a measure, if there is one; a walk's before a run's."""
        wanted = (row for row in reversed(self.measures) if row[:2] == (measure, side) and row.number is None)
        return next((row for row in wanted if activity in (None, row.activity)), None)

    def __repr__(self) -> str:
        return "\n".join(main_figures(self.measures)) or "No walk, run, jump or repetitions were found."
