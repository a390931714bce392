"""The accuracy targets on real video, for one seed. `experiments.accuracy` takes the median of three."""

import pytest

from experiments._clips import Clip
from experiments.accuracy import CASES, measure

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.clip}, {case.given}")
def test_the_default_meets_its_targets(data, case):
    scores = measure(Clip(data / "clips" / case.clip), case, seed=0, frames=slice(240))
    for name, (low, high) in case.targets.items():
        assert low <= scores[name] <= high, scores
