"""Names of the points that the tracker reads and reports."""

JOINTS = (
    "nose",
    *(
        f"{side}_{joint}"
        for joint in ("eye", "ear", "shoulder", "elbow", "wrist", "hip", "knee", "ankle", "heel", "big_toe")
        for side in ("left", "right")
    ),
)
"""COCO's 17 keypoints in COCO's order, then the heels and big toes."""
