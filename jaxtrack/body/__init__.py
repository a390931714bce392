"""The articulated body: skeleton, kinematics, outlines and occlusion."""

from jaxtrack.body._joints import JOINTS

__all__ = ["JOINTS"]
