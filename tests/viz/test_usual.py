"""The band of usual angles, and the comparison's picture that shows it."""

import numpy as np
import pytest

from experiments._laboratory import WALKS
from experiments.fit_usual_walk import Walk, bands, measured
from jaxtrack.io import read_movement
from jaxtrack.measure import CyclePoint
from jaxtrack.measure._steps import ANGLES
from jaxtrack.viz.cycles import cycles_figure
from jaxtrack.viz.usual import usual_band


def test_a_subject_with_many_walks_counts_as_one():
    def walk(name, degrees):
        return Walk(name, 1.2, np.full((2, 3, 51), degrees))

    band = bands([walk("a", 0.0)] * 9 + [walk("b", 10.0), walk("c", 20.0)])
    assert band[:, 0] == pytest.approx(10 - 2 * 10) and band[:, 1] == pytest.approx(10 + 2 * 10)


def test_healthy_walks_lie_mostly_inside_and_a_parkinsonian_hip_does_not_extend_as_far(data):
    low, high = np.array([usual_band("walk", angle)[:, 1:] for angle in ANGLES]).transpose(2, 0, 1)
    parkinson, *healthy = (measured(name, read_movement(data / "gait" / name)).curves for name in WALKS)
    assert ((low <= np.array(healthy)) & (np.array(healthy) <= high)).mean() > 0.75
    assert (parkinson[:, 0].min(1) > high[0].min() + 5).all()


@pytest.mark.parametrize(("activities", "banded"), [(["run"], [False]), (["run", "walk"], [False, True])])
def test_only_walks_are_compared_on_the_band(activities, banded):
    points = [CyclePoint("knee_flexion", "left", p, 20, 15, 25, own) for own in activities for p in (0, 100)]
    figure = cycles_figure({"may": points})
    shown = [[area for area in axes.collections if area.get_label() == "usual"] for axes in figure.axes]
    assert list(map(bool, shown)) == banded
    assert ("diagnosis" in figure.get_supxlabel()) == any(banded)
    for (area,) in filter(None, shown):
        assert 60 < area.get_paths()[0].vertices[:, 1].max() < 80  # a knee's peak in swing
