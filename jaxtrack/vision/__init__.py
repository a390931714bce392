"""Cameras and their motion, image sampling, steerable filters and edge statistics."""

from jaxtrack.vision._camera import Camera
from jaxtrack.vision._camera_motion import CameraMotion, CameraMotionEstimator, camera_motion
from jaxtrack.vision._cuts import CutDetector
from jaxtrack.vision._edge_fit import fit_edge_model
from jaxtrack.vision._edge_model import EdgeModel
from jaxtrack.vision._edge_samples import EdgeSamples, collect_edge_samples
from jaxtrack.vision._edge_table import EdgeTable
from jaxtrack.vision._frames import rgb_frame
from jaxtrack.vision._moved import CAMERA_PLACE as CAMERA_PLACE
from jaxtrack.vision._moved import camera_place as camera_place
from jaxtrack.vision._moved import carried_camera as carried_camera
from jaxtrack.vision._moved import moved_camera
from jaxtrack.vision._rays import undistort
from jaxtrack.vision._sampling import PackedImage, blur
from jaxtrack.vision._steerable import SteerablePyramid

__all__ = [
    "Camera",
    "CameraMotion",
    "CameraMotionEstimator",
    "CutDetector",
    "EdgeModel",
    "EdgeSamples",
    "EdgeTable",
    "PackedImage",
    "SteerablePyramid",
    "blur",
    "camera_motion",
    "collect_edge_samples",
    "fit_edge_model",
    "moved_camera",
    "rgb_frame",
    "undistort",
]
