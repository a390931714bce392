import jax
import numpy as np
import pytest
from PIL import Image, ImageDraw

from jaxtrack import InputError
from jaxtrack.body import Body
from jaxtrack.exemplars import Embedding, crop_person, edge_histograms, hamming, render
from jaxtrack.exemplars._boosting import boost
from jaxtrack.exemplars._render import viewpoint

BODY = Body.human()
histograms = jax.jit(edge_histograms)


def test_rendering_agrees_with_a_crop_of_drawn_polygons():
    pose = BODY.pose(heading=-1.0, left_shoulder_abduction=1.2, right_hip_flexion=0.7, right_knee_flexion=1.0)
    picture, polygons = jax.jit(
        lambda: (render(BODY, pose, 0.2, 0.0), BODY.outlines(pose, viewpoint(0.2)).boundary(25))
    )()
    canvas = Image.new("1", (1000, 1300))
    for polygon in np.asarray(polygons) * 550 + [480, 650]:
        ImageDraw.Draw(canvas).polygon(polygon.ravel().tolist(), fill=1)
    cropped = crop_person(np.zeros((1300, 1000, 3), np.uint8), np.asarray(canvas))
    assert np.minimum(picture, cropped).sum() / np.maximum(picture, cropped).sum() > 0.88
    assert picture.max() == cropped.max() == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("direction", range(4))
def test_a_straight_edge_fills_one_direction(direction):
    v, u = np.mgrid[:64, :64] - 31.5
    angle = direction * np.pi / 4
    bins = histograms(np.clip(0.5 + 0.2 * (u * np.cos(angle) + v * np.sin(angle)), 0, 1))
    middle = bins[-100:].reshape(4, 5, 5)[:, 2, 2]
    assert middle[direction] > 0.1
    np.testing.assert_allclose(np.delete(middle, direction), 0, atol=1e-5)


def test_codes_pack_thresholded_bins_and_hamming_counts_them():
    embedding, pictures = Embedding.load(), np.random.default_rng(0).uniform(0, 0.3, (2, 64, 64))
    codes = np.asarray(jax.jit(jax.vmap(embedding))(pictures))
    bits = np.array([np.asarray(histograms(p))[embedding.bins] > embedding.thresholds for p in pictures])
    np.testing.assert_array_equal(np.unpackbits(codes.view(np.uint8), axis=1, bitorder="little"), bits)
    assert hamming(codes, codes[0]).tolist() == [0, np.sum(bits[0] != bits[1])]
    assert 0 < bits.mean() < 1


def test_boosting_picks_the_bins_that_similar_pairs_share():
    random = np.random.default_rng(0)
    levels = random.integers(0, 64, (8, 2, 2000), dtype=np.uint8)
    levels[[2, 5], 1] = levels[[2, 5], 0]
    bins, _ = boost(levels, 32, random, progress=False)
    assert set(bins) == {2, 5}


def test_an_embedding_survives_a_file_and_a_damaged_one_is_refused(tmp_path):
    embedding, path = Embedding.load(), tmp_path / "embedding.npz"
    embedding.save(path)
    np.testing.assert_array_equal(Embedding.load(path).thresholds, embedding.thresholds)
    Embedding(np.asarray(embedding.bins) + 4140, embedding.thresholds).save(path)
    with pytest.raises(InputError, match="bins must be"):
        Embedding.load(path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: edge_histograms(np.zeros((32, 32))), "crop_person"),
        (lambda: hamming(np.zeros(2, np.uint32), np.zeros(3, np.uint32)), "one length"),
        (lambda: crop_person(np.zeros((20, 20, 3), np.uint8), np.zeros((20, 20), bool)), "empty"),
        (lambda: crop_person(np.zeros((20, 20, 3)), np.ones((20, 20), bool)), "uint8"),
        (lambda: Embedding.fit(np.zeros((5, 32)), bits=40), "multiple of 32"),
        (lambda: Embedding.fit(np.zeros((5, 3))), "shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
