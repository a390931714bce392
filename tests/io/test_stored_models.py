"""Files that users saved must keep loading. Keep these samples; a new version gets a new folder."""

from pathlib import Path

import jax
import numpy as np
import pytest

from jaxtrack import exemplars, lifting, motion, vision

KINDS = {
    "autoregressive": motion.Autoregressive,
    "centred_autoregressive": motion.CentredAutoregressive,
    "centred_pose_prior": motion.CentredPosePrior,
    "database": exemplars.Database,
    "edges": vision.EdgeModel,
    "embedding": exemplars.Embedding,
    "gait": motion.Gait,
    "latent": motion.Latent,
    "lifter": lifting.Lifter,
    "pose_prior": motion.PosePrior,
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_of_format_version_1_still_loads(kind):
    path = Path(__file__).parent / "models_version_1" / f"{kind}.npz"
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(KINDS[kind].load(path))]
    with np.load(path) as stored:
        assert stored["format_version"] == 1
        arrays = [array for array in stored.values() if array.ndim and array.dtype.kind == "f"]
    assert any(a.shape == b.shape and np.allclose(a, b) for a in arrays for b in leaves)
