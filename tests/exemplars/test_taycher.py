import json

import pytest

from experiments import fit_embedding, taycher2005
from experiments._report import Options
from jaxtrack.exemplars import Embedding


@pytest.mark.slow
def test_quick_mode(data, tmp_path):
    taycher2005.main(Options(data, quick=True, json=tmp_path / "figures.json", out=tmp_path))
    assert (tmp_path / "taycher2005.png").read_bytes().startswith(b"\x89PNG")
    figures = json.loads((tmp_path / "figures.json").read_text())
    methods = figures["methods"]
    assert methods["closest exemplar"]["mean_cm"] < methods["CRPV"]["mean_cm"]
    assert max(methods[name]["mean_cm"] for name in ("ICP", "ELMO")) < methods["Condensation"]["mean_cm"]
    assert figures["comparisons"]["CRP-kNN"]["sign_test_p"] < 0.05
    assert methods["CRPS"]["mean_cm"] < methods["kNN"]["mean_cm"]
    assert all(0 < methods[name]["mean_cm"] < 10 for name in ("CRP", "CRPS", "CRPV", "Condensation"))


@pytest.mark.slow
def test_fit_embedding(data, tmp_path):
    fit_embedding.main(tmp_path / "small.npz", (data / "cmu/asf_amc/02_01.amc",), bits=64, pairs=200)
    assert Embedding.load(tmp_path / "small.npz").bits == 64
