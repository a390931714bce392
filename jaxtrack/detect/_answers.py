"""Checking what a user's detector returns."""

from typing import Any

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS

_COCO_JOINTS = 17  # the first of `JOINTS`; many detectors stop there
_FAINT, _FEWEST_JOINTS = 0.1, 3  # a person needs so many joints above this confidence
_OVERSHOOT = 1.5  # The peak of a heat map may pass 1 a little.


def checked_people(result: Any, index: int) -> np.ndarray:
    """What a detector returned, as (people, joints, 3). A joint with a NaN has no confidence."""
    wanted = f"(u, v, confidence) as ({len(JOINTS)}, 3) or (people, {len(JOINTS)}, 3), or None"
    try:
        people = np.array([] if result is None else result, np.float32)
    except (TypeError, ValueError):
        raise InputError(
            f"the detector returned a {type(result).__name__} that is no array of numbers for image {index}; "
            f"it must return {wanted}"
        ) from None
    if not people.size:
        return np.zeros((0, len(JOINTS), 3), np.float32)
    if people.ndim not in (2, 3) or people.shape[-2:] not in ((len(JOINTS), 3), (_COCO_JOINTS, 3)):
        raise InputError(
            f"the detector returned shape {people.shape} for image {index}; it must return {wanted}"
        )
    people = people.reshape(-1, *people.shape[-2:])
    people = np.pad(people, [(0, 0), (0, len(JOINTS) - people.shape[1]), (0, 0)])
    people[~np.isfinite(people).all(-1)] = 0
    confidence = people[..., 2]
    if confidence.min() < 0 or confidence.max() > _OVERSHOOT:
        raise InputError(
            f"the detector returned confidences from {confidence.min():g} to {confidence.max():g} for image "
            f"{index}; they must be from 0 to 1, after u and v"
        )
    np.minimum(confidence, 1, out=confidence)
    people = people[(confidence > _FAINT).sum(1) >= _FEWEST_JOINTS]
    if people.size and np.abs(people[people[..., 2] > _FAINT, :2]).max() < 2:
        raise InputError(
            f"the detector returned only coordinates below 2 for image {index}; u and v must be in pixels, "
            "not in fractions of the image"
        )
    return people
