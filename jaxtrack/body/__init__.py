"""The articulated body: skeleton, kinematics, outlines and occlusion."""

from jaxtrack.body._body import Body, View
from jaxtrack.body._human import DOF_SUBSETS
from jaxtrack.body._human import TWINS as TWINS
from jaxtrack.body._joints import JOINTS
from jaxtrack.body._naming import match_joints
from jaxtrack.body._outline import Outline, Solids
from jaxtrack.body._retarget import mirror, retarget, rough_poses
from jaxtrack.body._shoulders import centred, uncentred
from jaxtrack.body._skeleton import Dof, Part, Point, Segment, Skeleton

__all__ = [
    "DOF_SUBSETS",
    "JOINTS",
    "Body",
    "Dof",
    "Outline",
    "Part",
    "Point",
    "Segment",
    "Skeleton",
    "Solids",
    "View",
    "centred",
    "match_joints",
    "mirror",
    "retarget",
    "rough_poses",
    "uncentred",
]
