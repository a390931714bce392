"""Priors over poses and over how they change."""

from jaxtrack.motion._autoregressive import Autoregressive
from jaxtrack.motion._base import Motion, Moving
from jaxtrack.motion._pose_prior import PosePrior
from jaxtrack.motion._second_order import SecondOrder

__all__ = ["Autoregressive", "Motion", "Moving", "PosePrior", "SecondOrder"]
