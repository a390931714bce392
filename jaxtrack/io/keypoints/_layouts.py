"""The orders in which pose models list their points, and telling them apart by whether they make a body."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io.keypoints._joint_names import joint_index

_COCO = " ".join(JOINTS[:17])
_ARMS = "rshoulder relbow rwrist lshoulder lelbow lwrist"
_LEGS = "rhip rknee rankle lhip lknee lankle"
_FEET = "lbigtoe lsmalltoe lheel rbigtoe rsmalltoe rheel"
_PAIRS = " ".join(JOINTS[5:17])
_LEGS_ACROSS = "rankle rknee rhip lhip lknee lankle"
_ARMS_ACROSS = "rwrist relbow rshoulder lshoulder lelbow lwrist"
_OPENPOSE = f"nose neck {_ARMS} {_LEGS} reye leye rear lear"
_MEDIAPIPE = (
    "nose - leye - - reye - lear rear - - lshoulder rshoulder lelbow relbow lwrist rwrist - - - - - - "
    "lhip rhip lknee rknee lankle rankle lheel rheel lbigtoe rbigtoe"
)

# Each has its lengths and its points; faces and hands follow the body. Of one length, the commonest is first.
_LAYOUTS: dict[str, tuple[tuple[int, ...], str]] = {
    "coco17": ((17,), _COCO),
    "h36m": ((17,), f"midhip {_LEGS} - neck nose head lshoulder lelbow lwrist rshoulder relbow rwrist"),
    "mpi3dhp": ((17,), f"head neck {_ARMS} {_LEGS} midhip"),
    "coco18": ((18, 134), _OPENPOSE),
    "coco17neck": ((18,), f"{_COCO} neck"),
    "body25": ((25, 137), f"nose neck {_ARMS} midhip {_LEGS} reye leye rear lear {_FEET}"),
    "body25b": ((25,), f"{_COCO} neck head {_FEET}"),
    "body135": ((135,), f"{_COCO} neck head {_FEET}"),
    "halpe": ((26, 68, 136), f"{_COCO} head neck midhip lbigtoe rbigtoe lsmalltoe rsmalltoe lheel rheel"),
    "wholebody": ((23, 133), f"{_COCO} {_FEET}"),
    "mediapipe": ((33, 39), _MEDIAPIPE),
    "mpii": ((16,), f"{_LEGS_ACROSS} midhip - neck head {_ARMS_ACROSS}"),
    "mpi15": ((15,), f"head neck {_ARMS} {_LEGS}"),
    "crowdpose": ((14,), f"{_PAIRS} head neck"),
    "aic": ((14,), f"{_ARMS} {_LEGS} head neck"),
    "lsp": ((14,), f"{_LEGS_ACROSS} {_ARMS_ACROSS} neck head"),
    "jaxtrack": ((len(JOINTS),), " ".join(JOINTS)),
}
FEWEST_POINTS = min(min(lengths) for lengths, _ in _LAYOUTS.values())
_ALIASES = {
    "coco": "coco17",
    "blazepose": "mediapipe",
    "cocowholebody": "wholebody",
    "coco133": "wholebody",
    "human36m": "h36m",
    "openpose18": "coco18",
}

# Lengths in shares of stature. The long bones give the scale; the others can only be too long.
_LONG = {
    "shoulder elbow": 0.175,
    "elbow wrist": 0.15,
    "hip knee": 0.245,
    "knee ankle": 0.245,
    "shoulder hip": 0.3,
}
_SHORT = {"ankle heel": 0.06, "ankle bigtoe": 0.13, "eye ear": 0.06, "ear shoulder": 0.16}
_CENTRAL = {
    "nose eye": 0.04,
    "neck shoulder": 0.14,
    "midhip hip": 0.08,
    "head shoulder": 0.25,
    "nose shoulder": 0.2,
}
_ACROSS = {"shoulder": 0.23, "hip": 0.15, "eye": 0.05, "ear": 0.1}
_TOO_LONG, _TOO_SHORT = 1.7, 0.25  # factors on a bone's length, past what build and perspective explain
# Shares of bones that are wrong. On real detections the right layout has about 0.01, and shuffled points 0.2.
_MOST_MISFIT, _DOUBTFUL_MISFIT, _CLEAR_MARGIN = 0.12, 0.05, 0.02
_SURE = 0.3  # confidence
_SAMPLE = 300  # people


def _bones() -> list[tuple[str, str, float, bool]]:
    bones = [(f"l{part}", f"r{part}", length, False) for part, length in _ACROSS.items()]
    for side in "lr":
        bones += [("neck", f"{side}hip", 0.32, True), ("head", f"{side}hip", 0.45, True)]
        for group in (_LONG, _SHORT, _CENTRAL):
            for pair, length in group.items():
                a, b = pair.split()
                bones.append((a if group is _CENTRAL else side + a, side + b, length, group is _LONG))
    return bones


_BONES = _bones()


def misfit(points: np.ndarray, names: Sequence[str]) -> float:
    """The share of bones that no body could have, over (people, names, 3); NaN if too few are seen."""
    points = points[:: max(1, len(points) // _SAMPLE)]
    column = {joint_index(name) if joint_index(name) is not None else name: i for i, name in enumerate(names)}
    bones = [
        (column[a], column[b], length, long)
        for *pair, length, long in _BONES
        for a, b in [[name if joint_index(name) is None else joint_index(name) for name in pair]]
        if a in column and b in column
    ]
    if not bones:
        return np.nan
    a, b, lengths, long = map(np.array, zip(*bones, strict=True))
    sure = points[..., 2] >= min(_SURE, 0.5 * points[..., 2].max())
    statures = np.linalg.norm(points[:, a, :2] - points[:, b, :2], axis=-1) / lengths
    statures[~(sure[:, a] & sure[:, b] & (points[:, a, 2] * points[:, b, 2] > 0))] = np.nan
    # Where the limbs are cut off or seen end on, the width of the shoulders keeps the scale from collapsing.
    shoulders = (a == column.get(joint_index("lshoulder"))) & (b == column.get(joint_index("rshoulder")))
    statures = statures[np.isfinite(statures[:, long | shoulders]).sum(axis=1) >= 2]
    if not len(statures):
        return np.nan
    scale = np.nanquantile(statures[:, long | shoulders], 0.7, axis=1, keepdims=True)
    wrong = (statures > _TOO_LONG * scale) | (long & (statures <= _TOO_SHORT * scale))
    return float(wrong.sum() / np.isfinite(statures).sum())


def _least_misfit(points: np.ndarray, names: Sequence[str], normalised: bool) -> float:
    widths = (16 / 9, 1, 9 / 16) if normalised else (1,)
    return float(np.min([misfit(points * [width, 1, 1], names) for width in widths]))


def _names(layout: str, count: int) -> list[str]:
    names = _LAYOUTS[layout][1].split()
    return names + ["-"] * (count - len(names))


def _named_layout(path: Path, layout: str | Sequence[str], count: int) -> list[str]:
    if not isinstance(layout, str) or "," in layout:
        names = [name.strip() for name in (layout.split(",") if isinstance(layout, str) else layout)]
        if len(names) != count:
            raise InputError(f"{path}: a person has {count} keypoints, but the layout names {len(names)}")
        return names
    plain = re.sub(r"[\W_]", "", layout.lower())
    with_length = {f"{name}{n}": name for name, (lengths, _) in _LAYOUTS.items() for n in lengths}
    known = "coco18" if (plain, count) == ("coco", 18) else (_ALIASES | with_length).get(plain, plain)
    if known not in _LAYOUTS:
        raise InputError(
            f"there is no layout {layout!r}; choose {', '.join(_LAYOUTS)}, or list the points' names"
        )
    if count not in _LAYOUTS[known][0]:
        lengths = " or ".join(map(str, _LAYOUTS[known][0]))
        raise InputError(f"{path}: a person has {count} keypoints, but the layout {known} has {lengths}")
    return _names(known, count)


def layout_names(
    path: Path, points: np.ndarray, layout: str | Sequence[str] | None, normalised: bool, notes: list[str]
) -> list[str]:
    """A name for each column of (people, points, 3): by the `layout` given, or by the one that fits."""
    count = points.shape[1]
    if layout is not None:
        names = _named_layout(path, layout, count)
        if _least_misfit(points, names, normalised) > _MOST_MISFIT:
            notes.append(f"In the layout given, the points of {path} hardly make a body; check --layout.")
        return names
    advice = "give --layout with the model's name, or with the points' names and commas between"
    options = [name for name, (lengths, _) in _LAYOUTS.items() if count in lengths]
    if not options:
        known = ", ".join(f"{name} ({'/'.join(map(str, sizes))})" for name, (sizes, _) in _LAYOUTS.items())
        raise InputError(f"{path}: a person has {count} keypoints, and the layouts are {known}; {advice}")
    scores = {name: _least_misfit(points, _names(name, count), normalised) for name in options}
    seen = points[points[..., 2] > 0]
    if np.isnan(scores[options[0]]) or not np.ptp(seen[:, :2], axis=0).all():
        scores[options[0]] = np.nan  # too few points, or all on one line: there is no shape to judge
        if not np.ptp(seen[:, :2], axis=0).all() or not any(s <= _CLEAR_MARGIN for s in scores.values()):
            notes.append(f"{path} shows too little to check its layout; {options[0]} is assumed (--layout).")
            return _names(options[0], count)
    fitting = {name: score for name, score in scores.items() if score <= _MOST_MISFIT}
    if not fitting:
        raise InputError(f"{path}: its {count} points make no body as {' or '.join(options)}; {advice}")
    close = [name for name, score in fitting.items() if score <= min(fitting.values()) + _CLEAR_MARGIN]
    best = options[0] if options[0] in close else min(close, key=fitting.__getitem__)
    close.remove(best)
    if fitting[best] > _DOUBTFUL_MISFIT:
        notes.append(
            f"{path} is read as {best}, but many of its limbs are then too long or short (--layout)."
        )
    elif close:
        notes.append(f"{path} is read as {best}, though it would also make a body as {close[0]} (--layout).")
    elif best != options[0]:
        notes.append(f"{path} is read as {best}; as {options[0]}, its points make no body (--layout).")
    return _names(best, count)
