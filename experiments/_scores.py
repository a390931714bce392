"""The measures by which a run on one of the clips is judged, as means over the twelve limb joints."""

import jax
import numpy as np

import jaxtrack
from experiments._clips import LEG_ANGLES, LIMB_JOINTS, Clip
from jaxtrack.body import JOINTS, Body
from jaxtrack.tracker.clip._terms import MASSES

_WORST = 15  # frames
_PLANTED = 0.15  # m/s, below which the reference's ankle is planted
_ANKLES = [JOINTS.index("left_ankle"), JOINTS.index("right_ankle")]
_HIPS = [JOINTS.index("left_hip"), JOINTS.index("right_hip")]


def _aligned(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Each frame's joints moved onto the target's by the best rotation, scale and shift."""
    a, b = source - source.mean(1, keepdims=True), target - target.mean(1, keepdims=True)
    u, singular, vt = np.linalg.svd(a.mT @ b)
    signs = np.ones_like(singular)
    signs[:, 2] = np.sign(np.linalg.det(u @ vt))
    scales = (singular * signs).sum(1) / (a * a).sum((1, 2))
    return scales[:, None, None] * a @ (u * signs[:, None]) @ vt + target.mean(1, keepdims=True)


def errors_3d(joints: np.ndarray, sd: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """world_mm, root_mm, pa_mm, limb_deg, cover90 and sd_mm."""
    shift = (truth - joints)[:, _HIPS].mean(1, keepdims=True)
    found, sd, true = (rows[:, LIMB_JOINTS].astype(float) for rows in (joints, sd, truth))
    bones = [np.diff(rows.reshape(len(rows), -1, 3, 3), axis=2) for rows in (found, true)]
    apart = {"world_mm": found, "root_mm": found + shift, "pa_mm": _aligned(found, true)}
    turns = np.arctan2(np.linalg.norm(np.cross(bones[0], bones[1]), axis=-1), np.sum(bones[0] * bones[1], -1))
    return {
        name: float(1000 * np.linalg.norm(rows - true, axis=-1).mean()) for name, rows in apart.items()
    } | {
        "limb_deg": float(np.degrees(turns).mean()),
        "cover90": float(np.mean(np.abs(found - true) <= 1.645 * sd)),
        "sd_mm": float(1000 * sd.mean()),
    }


@jax.jit
def _drawn_joints(samples: np.ndarray, dimensions: np.ndarray) -> jax.Array:
    return jax.lax.map(
        lambda poses: jax.vmap(lambda pose, own: Body(own).joints(pose))(poses, dimensions), samples
    )


def path_scores(
    times: np.ndarray, joints: np.ndarray, samples: np.ndarray, dimensions: np.ndarray, truth: np.ndarray
) -> dict[str, float]:
    """The draws' coverage of the joints measured from the hips, and how physical the estimate is.

    `push` is the rms acceleration of the centre of mass along the ground, in m/s². `slip` is the speed of a
    planted ankle over the reference's.
    """
    found, drawn, true = (
        rows[..., LIMB_JOINTS, :] - rows[..., _HIPS, :].mean(-2, keepdims=True)
        for rows in (joints, np.asarray(_drawn_joints(samples, dimensions)), truth)
    )
    sd, gaps = np.sqrt(np.mean((drawn - found[:, None]) ** 2, 1)), np.diff(times)[:, None]
    pushes = np.diff(np.diff((MASSES @ joints)[:, :2], axis=0) / gaps, axis=0) * 2 / (gaps[1:] + gaps[:-1])
    ours, theirs = (
        np.linalg.norm(np.diff(rows[:, _ANKLES], axis=0), axis=-1) / gaps for rows in (joints, truth)
    )
    return {
        "hips_cover90": float(np.mean(np.abs(found - true) <= 1.645 * sd)),
        "push": float(np.sqrt(np.mean(np.sum(pushes**2, 1)))),
    } | (
        {"slip": float(ours[planted].mean() / theirs[planted].mean())}
        if (planted := theirs < _PLANTED).any()
        else {}
    )


def score(clip: Clip, run: jaxtrack.Run) -> dict[str, float]:
    """px and worst_px; and `errors_3d`, angle_deg and angle_cover90 where the clip has their reference."""
    views = [
        clip.pixel_errors(run.joints_2d[:, i], run.frames, camera) for i, camera in enumerate(run.cameras)
    ]
    pixels = np.nanmean(np.array(views)[..., LIMB_JOINTS], axis=(0, 2))
    window = min(_WORST, len(pixels))
    scores = {"px": pixels.mean(), "worst_px": np.convolve(pixels, np.ones(window) / window, "valid").max()}
    if clip.calibrated:
        scores |= errors_3d(run.joints, run.joints_sd, clip.reference[run.frames])
    if (angles := clip.reference_angles) is not None:
        errors = np.abs(run.poses[:, LEG_ANGLES] - angles[run.frames])
        scores["angle_deg"] = np.degrees(errors.mean())
        scores["angle_cover90"] = np.mean(errors <= 1.645 * run.poses_sd[:, LEG_ANGLES])
    return {name: float(value) for name, value in scores.items()}
