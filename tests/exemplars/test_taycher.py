import json

import pytest

from experiments import taycher2005
from experiments._report import Options


@pytest.mark.slow
def test_quick_mode(data, tmp_path):
    taycher2005.main(Options(data, quick=True, json=tmp_path / "figures.json", out=tmp_path))
    assert (tmp_path / "taycher2005.png").read_bytes().startswith(b"\x89PNG")
    methods = json.loads((tmp_path / "figures.json").read_text())["methods"]
    assert methods["CRPS"]["mean_cm"] < methods["kNN"]["mean_cm"]
    assert all(0 < methods[name]["mean_cm"] < 10 for name in ("CRP", "CRPS", "CRPV", "Condensation"))
