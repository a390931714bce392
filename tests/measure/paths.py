"""Made-up movements whose measures are known exactly. People face along x."""

import numpy as np
from scipy.signal import lfilter

from jaxtrack.body import JOINTS
from jaxtrack.measure import Movement

BONE, ANKLE, WIDTH = 0.42, 0.08, 0.12  # of the thigh and the shank; over the floor; between the feet
STANDING = ANKLE + 1.99 * BONE
GRAVITY = 9.81


def ease(share):
    return (1 - np.cos(np.pi * np.clip(share, 0, 1))) / 2


def figure(hips, ankles, heel_lift=0.0):
    """Joints from (frames, 3) hips and (frames, 2, 3) ankles, with knees that bend forwards."""
    joints = np.full((len(hips), len(JOINTS), 3), np.nan)
    for side, sign, ankle in zip(("left", "right"), (1, -1), ankles.swapaxes(0, 1), strict=True):
        hip = hips + np.array([0, sign * 0.09, 0])
        line = ankle - hip
        length = np.linalg.norm(line, axis=1, keepdims=True)
        bulge = np.cross(line / length, [0, -1, 0]) * -np.sqrt(np.maximum(BONE**2 - length**2 / 4, 0))
        bulge *= np.where(bulge[:, :1] < 0, -1, 1)
        own = {"hip": hip, "knee": (hip + ankle) / 2 + bulge, "ankle": ankle}
        offsets = {"heel": (-0.05, 0, -0.055), "big_toe": (0.17, 0, -0.055 - heel_lift)}
        own |= {name: ankle + offset for name, offset in offsets.items()}
        offsets = {
            "shoulder": (0, sign * 0.1, 0.5),
            "elbow": (0, sign * 0.1, 0.2),
            "wrist": (0, sign * 0.1, -0.05),
        }
        own |= {name: hip + offset for name, offset in offsets.items()}
        for name, path in own.items():
            joints[:, JOINTS.index(f"{side}_{name}")] = path
    return joints


def walk(
    lengths=(0.6, 0.6), *, step=0.55, swing=0.44, lift=0.1, bounce=0.02, heel_lift=0.0, steps=14, rate=60
):
    """Times and joints. Strike `i` is at `i * step` seconds, by the left foot if `i` is even."""
    times = np.arange(-0.25 * step, (steps + 0.5) * step, 1 / rate)
    ankles = np.zeros((len(times), 2, 3))
    for side, ahead in enumerate((0, lengths[1])):
        strides, since = np.divmod(times - side * step, 2 * step)
        share = (since - (2 * step - swing)) / swing
        ankles[:, side, 0] = ahead + sum(lengths) * (strides + ease(share))
        ankles[:, side, 1] = WIDTH * (0.5 - side)
        ankles[:, side, 2] = ANKLE + heel_lift + lift * np.sin(np.pi * share.clip(0, 1)) ** 2
    middle = (2 * step - swing) / 2
    height = 0.84 + bounce * np.cos(2 * np.pi * (times - middle) / step)
    hips = np.stack([np.mean(lengths) * (times - middle) / step, 0 * times, height], 1)
    return times, figure(hips, ankles, heel_lift)


def on_the_spot(times, hips, feet=0.0):
    """The hips and the feet at these heights above standing."""
    ankles = np.tile([[0, WIDTH / 2, ANKLE], [0, -WIDTH / 2, ANKLE]], (len(times), 1, 1))
    ankles[..., 2] += np.reshape(feet, (-1, 1))
    return times, figure(np.outer(STANDING + hips + 0 * times, [0, 0, 1]), ankles)


def jump(flight=0.5, dip=0.3, tiptoe=0.1, rate=120):
    """It leaves at 2 s and lands on tiptoe, as high as it left."""
    times = np.arange(0, 4.5, 1 / rate)
    speed = GRAVITY * flight / 2
    push = 2 * (dip + tiptoe) / speed  # at a steady acceleration
    away = np.abs(times - 2 - flight / 2) - flight / 2
    hips = np.select(
        [away < 0, away < push],
        [tiptoe - speed * away - GRAVITY * away**2 / 2, -dip + (dip + tiptoe) * (1 - away / push) ** 2],
        -dip * (1 - ease((away - push) / 0.7)),
    )
    return on_the_spot(times, hips, hips.clip(0))


def dips(times, depths, period=3.0, moving=2.0):
    """One dip of each depth, the first beginning at 1 s."""
    starts = 1 + period * np.arange(len(depths))
    return -sum(
        d * np.sin(np.pi * ((times - s) / moving).clip(0, 1)) ** 2
        for d, s in zip(depths, starts, strict=True)
    )


def wander(generator, shape, sd, rate):
    """Errors of (..., frames, joints, 3) with a time constant of 0.3 s."""
    kept = np.exp(-1 / (0.3 * rate))
    white = generator.normal(0, sd, shape)
    white[..., 1:, :, :] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], white, axis=-3)


def drawn(times, joints, sd=0.004, size_sd=0.0, seed=0, count=40, **options):
    """With draws about those joints, each of a body of its own size."""
    generator = np.random.default_rng(seed)
    errors = wander(generator, (count, *joints.shape), sd, 1 / (times[1] - times[0]))
    sizes = 1 + size_sd * generator.normal(size=(count, 1, 1, 1))
    return Movement(times, joints, sizes * joints + errors, **options)


def turned(joints, angles):
    """About the upright axis, by an angle for all frames or for each."""
    flat = (joints[..., 0] + 1j * joints[..., 1]) * np.exp(1j * np.reshape(angles, (-1, 1)))
    return np.stack([flat.real, flat.imag, joints[..., 2]], -1)
