"""The band of usual angles over a walk's cycle, as `experiments.fit_usual_walk` found it."""

import numpy as np

from jaxtrack._archive import read_shipped

KIND = "usual_walk"


def usual_band(activity: str, angle: str) -> np.ndarray | None:
    """Rows of percent, low and high, in degrees; None but for the angles of a walk."""
    fitted = read_shipped(KIND)
    if activity != "walk" or angle not in (angles := fitted["angles"].tolist()):
        return None
    return np.column_stack([fitted["percents"], *fitted["bands"][angles.index(angle)]])


def usual_words() -> str:
    """What the band is, for a reader who has only the picture."""
    fitted = read_shipped(KIND)
    slowest, fastest = fitted["speeds"]
    return (
        f"The grey band is the usual range, within two standard deviations of the mean of {fitted['walks']} "
        f"straight walks at {slowest:.1f} to {fastest:.1f} m/s by {fitted['subjects']} subjects of the CMU "
        "motion capture database (mocap.cs.cmu.edu). They are not matched for age or speed, and healthy "
        "walks often leave it in places. A curve outside it is not a diagnosis, and one inside rules out "
        "nothing."
    )
