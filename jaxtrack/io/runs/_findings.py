"""What a user must know of a run, in sentences."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtrack.io.runs._run import Run

_LIMB_ENDS = {
    "left arm": "left_wrist",
    "right arm": "right_wrist",
    "left leg": "left_ankle",
    "right leg": "right_ankle",
}
_LIMB_ANGLES = {"arm": ("shoulder", "elbow"), "leg": ("hip", "knee", "ankle")}
_VIEWS = (
    ("the side", "the limbs' sideways movement and rotation", ("abduction", "rotation"), "the front"),
    ("the front or back", "the limbs' flexion", ("hip_flexion", "knee_flexion", "elbow_flexion"), "the side"),
)
_BRIEFLY = 0.1  # seconds
_TOO_OFTEN = 0.25  # the share of the person's frames that may be lost in a run that is still to be trusted
_MOSTLY = 0.8
_MOST_SPANS = 8
_END_ON = 0.35  # the share of a path along the line of sight from which a carried camera shortens it
_FEW_DRAWS = 30  # effective draws, below which the ends of a 90% interval are unsteady


def _spans(run: "Run", marked: np.ndarray) -> str:
    edges = run.frames[0] + np.flatnonzero(np.diff(marked, prepend=False, append=False))
    spans = [f"{start}:{stop}" for start, stop in edges.reshape(-1, 2)]
    return f"{marked.sum()} frames ({', '.join(spans[:_MOST_SPANS] + ['...'] * (len(spans) > _MOST_SPANS))})"


def _flag(run: "Run", name: str) -> np.ndarray:
    return run.diagnostics.get(name, np.zeros(len(run))) > 0


def _uncertainty(run: "Run") -> str:
    if "posture_sd" not in run.diagnostics:
        spread = 1000 * np.median(np.linalg.norm(run.joints_sd[~run.lost], axis=-1))
        return f"A typical joint is uncertain by {spread:.0f} mm (one standard deviation, in 3D)."
    pose, distance = (np.median(run.diagnostics[name][~run.lost]) for name in ("posture_sd", "distance_sd"))
    return (
        f"The pose is uncertain by {1000 * pose:.0f} mm at a typical joint, measured from the hips, and the "
        f"distance from the camera by {distance:.2f} m (one standard deviation each)."
    )


def _sight(run: "Run") -> np.ndarray:
    """(frames, 2) from the first camera to the person, along the floor."""
    return (run.poses[:, :3] - run.camera_travel - np.asarray(run.cameras[0].position))[:, :2]


def _travel(run: "Run") -> list[str]:
    if "camera_sd" not in run.diagnostics:
        return []
    distance = np.linalg.norm(run.camera_travel[-1] - run.camera_travel[0])
    line = f"The camera was carried, and ends {distance:.1f} m from its start. Positions there are uncertain "
    line += f"by a further {run.diagnostics['camera_sd'][-1]:.2f} m."
    sight = _sight(run)[1:]
    moves = np.diff(run.poses[:, :2], axis=0)
    along = np.abs(np.sum(moves * sight, 1)) / np.linalg.norm(sight, axis=1)
    if along.sum() > _END_ON * np.linalg.norm(moves, axis=1).sum():
        line += " Filmed from ahead or behind, distances read a quarter short, or more; film from the side."
    return [line]


def _limbs(run: "Run") -> list[str]:
    ends = {limb: run.joint_names.index(end) for limb, end in _LIMB_ENDS.items() if end in run.joint_names}
    hidden = [
        name
        for name, share in zip(run.joint_names, run.unseen[~run.lost].mean(0), strict=True)
        if share > _MOSTLY
    ]
    lines = [
        f"The {limb} was lost in {_spans(run, marked)}; visibility.csv marks it."
        for limb, joint in ends.items()
        if (marked := run.lost_joints[:, joint] & ~run.lost).any()
    ]
    if hidden:
        lines.append(f"Hardly ever seen, and so only guessed: {', '.join(hidden).replace('_', ' ')}.")
    return lines


def _view(run: "Run") -> list[str]:
    """Which angles one camera infers and does not see, and where to put it for them."""
    if len(run.cameras) > 1 or not run.body.is_human:
        return []
    sight = _sight(run)[~run.lost]
    facing = np.abs(np.cos(np.arctan2(sight[:, 1], sight[:, 0]) - run.poses[~run.lost, 3]))
    seen, unseen, names, better = _VIEWS[int(np.median(facing) > np.sqrt(0.5))]
    sd = np.median(run.poses_sd[~run.lost][:, [name.endswith(names) for name in run.body.dofs]])
    if not sd:
        return []
    return [
        f"The person is seen mostly from {seen}, so the model infers {unseen}, to within "
        f"{np.degrees(sd):.0f}° (one standard deviation). Film from {better} to see it."
    ]


def _limits(run: "Run") -> list[str]:
    """Not of a hidden limb, which is only guessed anyway."""
    shown = np.ones((len(run), len(run.body.dofs)), bool)
    for limb, end in _LIMB_ENDS.items():
        if end in run.joint_names:
            side, kind = limb.split()
            own = [
                name.startswith(tuple(f"{side}_{j}" for j in _LIMB_ANGLES[kind])) for name in run.body.dofs
            ]
            shown[:, own] = ~run.unseen[:, [run.joint_names.index(end)]]
    held = [
        f"{name.replace('_', ' ')} in {_spans(run, marked)}"
        for name, marked in zip(run.body.dofs, (run.at_limit & shown).T, strict=True)
        if marked.sum() > _BRIEFLY * run.frame_rate
    ]
    return [f"Held at the body's limit, so the true angle may be further: {'; '.join(held)}."] * bool(held)


def _mixing(run: "Run") -> list[str]:
    """Only the HMC smoother's `ess` counts draws of the whole path; a filter's is about one step."""
    draws = run.diagnostics.get("ess", np.full(len(run), np.nan))[~run.lost]
    draws = draws[np.isfinite(draws)]
    if run.settings.get("solver") != "hmc" or not len(draws) or np.median(draws) >= _FEW_DRAWS:
        return []
    return [
        f"The sampler mixed poorly ({int(np.median(draws))} effective draws in a typical frame), so the "
        "intervals are rough."
    ]


def findings(run: "Run") -> list[str]:
    """The uncertainty, what was lost or never seen, and a last line if the run should not be trusted."""
    absent = _flag(run, "absent")
    lost = run.lost & ~absent
    lines = []
    if not run.lost.all():
        lines = [_uncertainty(run), *_view(run), *_travel(run), *_mixing(run), *_limbs(run), *_limits(run)]
    if absent.any():
        gone = "not in view" + ", or was disregarded," * ("corrections" in run.inputs)
        lines.append(f"The person was {gone} in {_spans(run, absent)}; frames.csv marks them lost.")
    if lost.any():
        lines.append(f"The track was LOST in {_spans(run, lost)}; frames.csv marks them.")
    if (unproven := _flag(run, "unproven")).any():
        lines.append(
            f"In {unproven.sum()} of them, nothing told the person's front from back, or left from right."
        )
    if len(run) and lost.sum() >= max(_TOO_OFTEN * (~absent).sum(), 1):
        remedy = (
            "give --start or use a detector" if unproven.any() else "watch overlay.mp4 to see where it fails"
        )
        lines.append(f"DO NOT TRUST THIS RUN: {lost.sum() / (~absent).sum():.0%} of it is lost; {remedy}.")
    return lines
