"""Our joints, from the markers of a gait laboratory."""

import re
from collections.abc import Sequence

import numpy as np

from jaxtrack.body import JOINTS

# For each joint, the markers whose mean stands for it, best first: as Plug-in Gait, Helen Hayes, CAST, IOR,
# Visual3D, OpenSim, OpenCap and Pose2Sim name them, less the side. Joint centres come before the skin.
_MARKERS = {
    "hip": ("hjc", "hipjc", "fep", "hip", "gtr", "ftc", "troch", "trochanter", "asis+psis", "asi+psi",
            "ias+ips", "asis", "asi"),
    "knee": ("kjc", "kneejc", "feo", "knee+kneemedial", "knee+mknee", "kneelat+kneemed", "fle+fme", "knee",
             "kne", "kneelat", "fle", "lfc"),
    "ankle": ("ajc", "anklejc", "tio", "ankle+anklemedial", "ankle+mankle", "anklelat+anklemed", "fal+tam",
              "ankle", "ank", "anklelat", "fal", "lmal"),
    "heel": ("heel", "hee", "cal", "calc", "calcaneus", "fcc", "taloninf", "talon"),
    "big_toe": ("bigtoe", "toe", "toetip", "mt2", "fm2", "mt1+mt5", "fm1+fm5", "mt1", "fm1", "meta", "mt5"),
    "shoulder": ("sjc", "hup", "shoulder", "sho", "acromion", "acromium", "acr", "hombro"),
    "elbow": ("ejc", "huo", "elbow", "elb", "el+em", "lelbow+melbow"),
    "wrist": ("wjc", "rao", "wrist", "wra+wrb", "wl+wm", "lwrist+mwrist"),
}  # fmt: skip
_COMPLETE = 0.9  # of the frames in which the fullest choice is seen, the share that a better one needs


def _plain(name: str) -> str:
    """Without the subject's name, punctuation, or the marks of Visual3D's and OpenCap's virtual markers."""
    return re.sub(r"^v_|_study$|[\W_]", "", name.rpartition(":")[2].strip().lower())


def joints_from_markers(names: Sequence[str], positions: np.ndarray) -> np.ndarray:
    """(frames, joints, 3), with NaN for the joints that no marker stands for."""
    columns = {_plain(name): index for index, name in reversed(list(enumerate(names)))}
    joints = np.full((len(positions), len(JOINTS), 3), np.nan)
    for side in ("left", "right"):
        forms = (side + "{}", side[0] + "{}", "{}" + side, "{}" + side[0])
        for joint, choices in _MARKERS.items():
            spelt = [[form.format(word) for word in c.split("+")] for c in choices for form in forms]
            found = [
                positions[:, [columns[word] for word in words]].mean(1)
                for words in spelt
                if all(word in columns for word in words)
            ]
            if seen := [np.isfinite(path[:, 0]).sum() for path in found]:
                best = next(index for index, count in enumerate(seen) if count >= _COMPLETE * max(seen))
                joints[:, JOINTS.index(f"{side}_{joint}")] = found[best]
    return joints
