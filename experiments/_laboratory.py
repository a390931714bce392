"""The laboratory recordings of the data folder, and the events that their laboratories labelled."""

from pathlib import Path

import ezc3d

WALKS = (
    "figshare_pd_SUB01_off_walk_12b.c3d",
    "fukuchi_WBDS42walkT03.c3d",
    "gaitalytics_overground.c3d",
    "zoo_straight_HC002D06.c3d",
)
JUMP, JUMP_FLIGHT = "biomdp_cmj.c3d", (4.252, 4.920)  # seconds, by its force plate at 20 N


def labelled_events(path: Path) -> list[tuple[float, str, str]]:
    """(time, side, event), with time 0 at the capture's frame 0, which may precede the file's first."""
    group = ezc3d.c3d(str(path))["parameters"]["EVENT"]
    minutes, seconds = group["TIMES"]["value"]
    labels = group["LABELS"]["value"]
    contexts = group["CONTEXTS"]["value"] if "CONTEXTS" in group else [""] * len(labels)
    events = []
    for time, context, label in zip(60 * minutes + seconds, contexts, labels, strict=True):
        words = (context + label).upper()
        if words.endswith(("HS", "STRIKE", "TO", "FOOT OFF")):
            kind = "strike" if words.endswith(("HS", "STRIKE")) else "off"
            events.append((float(time), "left" if words[0] == "L" else "right", kind))
    return sorted(events)
