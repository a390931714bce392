"""The rows of the tables that measuring gives."""

from typing import NamedTuple


class Measure(NamedTuple):
    """One figure with its 90% interval: a row of measures.csv.

    Attributes:
        measure: its name, such as "cadence".
        side: "both", "left" or "right".
        value: None if it is withheld; `note` then says why.
        low: the interval's lower end; None if withheld, or if there were no drawn paths.
        high: its upper end.
        unit: such as "m" or "steps/min"; empty for a count.
        activity: "walk", "run", "jump" or "repetitions".
        note: why it is withheld and how to film it, or a caution about its value.
        number: which jump or repetition it describes, from 1; None if it sums up the activity.
        n: how many steps, jumps or repetitions it is the mean of.
        sd: their standard deviation, in `unit`; None for fewer than two.
    """

    measure: str
    side: str
    value: float | None
    low: float | None
    high: float | None
    unit: str
    activity: str = ""
    note: str = ""
    number: int | None = None
    n: int | None = None
    sd: float | None = None


class Event(NamedTuple):
    """One moment: a row of events.csv.

    Attributes:
        time: in seconds, on the clock of the paths.
        side: "left" or "right"; "both" for a repetition.
        event: a foot's "strike" or "off"; a repetition's "start", "turn" or "end".
        time_sd: its standard deviation over the drawn paths; None if there were none.
        activity: "walk", "run", "jump" or "repetitions".
    """

    time: float
    side: str
    event: str
    time_sd: float | None
    activity: str = ""


class CyclePoint(NamedTuple):
    """A point on an angle's mean curve over the gait cycle: a row of cycles.csv.

    Attributes:
        angle: "hip_flexion" (the thigh's angle from the vertical), "knee_flexion" or "ankle_dorsiflexion".
        side: "left" or "right".
        percent: of the way from that foot's strike to its next.
        degrees: the mean over the strides.
        low: the lower end of that mean's 90% interval; None if there were no drawn paths.
        high: its upper end.
        activity: "walk" or "run".
    """

    angle: str
    side: str
    percent: float
    degrees: float
    low: float | None
    high: float | None
    activity: str = ""


class Bout(NamedTuple):
    """A spell of one activity, from its first event to its last, in seconds."""

    activity: str
    start: float
    stop: float


class Difference(NamedTuple):
    """How one measure changed between two recordings.

    Attributes:
        measure: its name, as in `Measure`; so too `side`, `unit` and `activity`.
        before: its value in the first.
        after: its value in the second.
        difference: `after` less `before`.
        low: the lower end of its 90% interval; None if nothing tells how uncertain it is.
        high: its upper end.
    """

    measure: str
    side: str
    before: float
    after: float
    difference: float
    low: float | None
    high: float | None
    unit: str
    activity: str
