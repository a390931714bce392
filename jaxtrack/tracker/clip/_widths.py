"""The fitted parameters of the model of a person: how a detector errs, and how bodies differ and move."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxtrack._archive import read_shipped


class Widths(NamedTuple):
    """Standard deviations and time constants, as `experiments.fit_widths` found them.

    Metres are for a person of 1.7 m. Rates of change are of white noise, averaged over a thirtieth of a
    second. An error's `_constant` part, which holds for a whole window, is a factor on the part that wanders.

    Attributes:
        keypoint: metres at the person's distance, for each of `JOINTS`, when the network's doubt is usual.
        doubt_power: the power of that doubt, in the frame and in the point's own limb, by which it grows.
        unsure: its further growth at no confidence.
        timing: seconds of the point's own motion that add to it.
        shrinking: the share by which BlazePose draws its points together: always, and per unit of doubt.
        bone: factors on the network's sds, for each of `BONES`, across the line of sight and along it.
        bone_power: the power of those sds by which the real errors grow.
        up: a factor on its sd of the upward direction, and `up_constant` one on that.
        posture: factors on the spread of each angle in the pose prior. `habit` is a person's constant part.
        turning, bending: the acceleration of each bone's direction, and of each angle, in radians per s².
        push: that of the centre of mass upwards in m/s²: when supported, and about gravity in flight.
        slip: the speed of a heel or toe that rests, in m/s, and `still` the most that it shows in the image.
        rest: its distance from the floor in metres, and `sole` that of the heel and toe from their underside.
        heel: the height at which a person holds a resting heel, in metres.
        odds: how much likelier a resting foot makes no slip, and no distance, than one in the air does.
        lengths, offsets: of `Shared`'s, about their means. The offsets' are BlazePose's.
        stature: relative, about a stated height.
        floor: of a calibrated floor about z = 0.
        focal: the share of the focal length's prior sd that the keypoints may speak to.
        noise_power: how each of `_levels.NOISY` goes with a window's own noise.

    The rest are of the errors that each draw takes from their prior, and end in an axis for the part that
    wanders and the constant part:
        point_error: of a keypoint in one camera, and `joint_error` in space for all cameras; in metres.
        bone_error: of a direction across the line of sight and along it, as factors on the network's sds.
        up_error: of the upward direction, in radians.
        posture_error: of the pose prior, which a person need not share, in its own sds.
        size_error: relative, of the keypoints' size in the image.
        sole_error: of the soles' thickness, which is only constant.
        error_seconds: in which those of the keypoints, directions, size and posture are forgotten.
        error_power: how the keypoints' and the directions' grow with each of `signs_of_error`.
    """

    keypoint: Any
    keypoint_constant: Any
    keypoint_seconds: Any
    doubt_power: Any
    unsure: Any
    timing: Any
    shrinking: Any
    bone: Any
    bone_constant: Any
    bone_seconds: Any
    bone_power: Any
    up: Any
    up_constant: Any
    posture: Any
    habit: Any
    posture_seconds: Any
    turning: Any
    bending: Any
    push: Any
    slip: Any
    still: Any
    rest: Any
    sole: Any
    odds: Any
    lengths: Any
    lengths_mean: Any
    offsets: Any
    offsets_mean: Any
    stature: Any
    floor: Any
    focal: Any
    point_error: Any
    joint_error: Any
    bone_error: Any
    up_error: Any
    posture_error: Any
    size_error: Any
    sole_error: Any
    error_seconds: Any
    error_power: Any
    heel: Any
    noise_power: Any


@functools.cache
def shipped_widths() -> Widths:
    arrays = read_shipped("widths")
    return Widths(*(arrays[name].astype(np.float32) for name in Widths._fields))
