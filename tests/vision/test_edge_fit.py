import numpy as np
import pytest
from scipy import stats

from jaxtrack import InputError
from jaxtrack.vision import EdgeSamples, collect_edge_samples, fit_edge_model
from jaxtrack.vision._edge_densities import _CEILING, _FLOOR, LOG_AMPLITUDE_RANGE
from jaxtrack.vision._edge_samples import ridges

LINE, WIDTH, ON, OFF = (0.1, 0.9), 0.25, (9.0, 8.0), (8.0, 12.0)


def draw(random, count, shape, power):
    level = random.beta(*shape, count)
    low, high = LOG_AMPLITUDE_RANGE
    bounded = np.clip(np.exp(2 * (low + level * (high - low))), 1.01 * _FLOOR**2, 0.99 * _CEILING**2)
    amplitude = np.sqrt((bounded - _FLOOR**2) / (1 - bounded / _CEILING**2))
    peak = stats.gennorm(power, scale=WIDTH * 2 ** (1 / power))
    error = peak.ppf(random.uniform(peak.cdf(-np.pi / 2), peak.cdf(np.pi / 2), count))
    owned = random.uniform(size=count) < np.interp(level, (0, 1), LINE)
    phase = (
        np.where(owned, error, random.uniform(0, np.pi, count)) + random.choice([-1, 1], count) * np.pi / 2
    )
    return (amplitude * np.exp(1j * phase)).astype(np.complex64)


@pytest.mark.parametrize(("phase", "power"), [("gaussian", 2.0), ("laplacian", 1.4)])
def test_em_recovers_known_parameters(phase, power):
    random, replicates = np.random.default_rng(0), 8
    on, off = ([draw(random, 20_000, shape, power) for _ in range(replicates)] for shape in (ON, OFF))
    model = fit_edge_model(EdgeSamples((8.0,) * replicates, on, off), phase=phase)
    pairs = [
        (model.mixing, LINE),
        (model.phase_width, WIDTH),
        (model.amplitude, ON),
        (model.off_edge_amplitude, OFF),
    ]
    for fitted, true in pairs + ([(model.phase_power, power)] if phase == "laplacian" else []):
        error = np.std(fitted, axis=0, ddof=1) / np.sqrt(replicates)
        assert np.all(np.abs(np.mean(fitted, axis=0) - np.array(true)) < 5 * error)
        assert np.all(error < 0.02 * np.maximum(true, 1))


def disc():
    v, u = np.mgrid[:120, :140]
    distance = np.hypot(u - 70.3, v - 59.6) - 40
    return 0.2 + 0.5 * np.clip(0.5 - distance, 0, 1), np.clip(1 - np.abs(distance), 0, 1)


def test_ridges_lie_on_the_boundary_and_point_across_it():
    points, normals = ridges(disc()[1])
    radii = np.linalg.norm(points - (70.3, 59.6), axis=-1)
    assert len(points) > 200
    assert np.abs(radii - 40).max() < 0.15
    assert np.abs(np.sum((points - (70.3, 59.6)) * normals, -1) / radii).min() > 0.999


def test_samples_are_a_wavelength_apart_and_see_the_step():
    samples = collect_edge_samples([disc()], [8])
    (on,), (off,) = samples.on_edge, samples.off_edge
    assert 2 * np.pi * 40 / 16 < len(on) <= 2 * np.pi * 40 / 8
    assert np.abs(np.abs(np.angle(on)) - np.pi / 2).max() < 0.15
    assert np.median(np.abs(off)) < 1e-4 < 0.35 < np.abs(on).min()


def test_unusable_training_data_is_named():
    image, boundaries = disc()
    for labelled, cause in [
        ([], "no labelled images"),
        ([(image, boundaries[1:])], "image 0 has shape"),
        ([(255 * image, boundaries)], "grey levels of image 0"),
        ([(image, 255 * boundaries)], "boundaries of image 0"),
        ([(image, 0 * boundaries)], "0 samples on edges"),
        ([(0 * image, boundaries)] * 3, "blank"),
    ]:
        with pytest.raises(InputError, match=cause):
            fit_edge_model(collect_edge_samples(labelled, [8]))
