"""Priors over poses and over how they change."""

from jaxtrack.motion._autoregressive import Autoregressive, CentredAutoregressive
from jaxtrack.motion._base import Motion, Moving
from jaxtrack.motion._gait import Gait
from jaxtrack.motion._gait_eigen import EigenGait
from jaxtrack.motion._lagged import Lagged
from jaxtrack.motion._latent import Latent
from jaxtrack.motion._pose_prior import CentredPosePrior, PosePrior
from jaxtrack.motion._second_order import SecondOrder
from jaxtrack.motion._walker import Walker

__all__ = [
    "Autoregressive",
    "CentredAutoregressive",
    "CentredPosePrior",
    "EigenGait",
    "Gait",
    "Lagged",
    "Latent",
    "Motion",
    "Moving",
    "PosePrior",
    "SecondOrder",
    "Walker",
]
