"""Luo and Fleet's edge statistics, and the model comparison that they propose.

Every model is fitted to the BSDS500 training images. The histograms and scores come from the test images.

A score is the bits saved in a sample against a uniform phase. The excess code is the two-part description
length of the training samples beyond the best model's. The shipped model is the Gaussian with linear mixing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import optimize, stats

from experiments._bsds import labelled_images
from experiments._report import Options, command, publish, table
from jaxtrack.vision import EdgeModel, EdgeSamples, collect_edge_samples, fit_edge_model
from jaxtrack.vision._edge_densities import LOG_AMPLITUDE_RANGE, log_phase, phase_error_and_level

WAVELENGTHS = (4, 8, 16)
BANDS = 6  # of amplitude, with equal numbers of training samples
BINS = 48
CENTRES = (np.arange(BINS) + 0.5) / BINS
ERRORS = CENTRES[:, None] * np.pi / 2  # distance in phase from ±π/2
PAPER_WIDTH = 0.15 * np.pi
SHARE, LINE, WIDTH, POWER = (0.5, 0, 1), (0.5, -9, 9), (0.4, 0.05, 1.5), (2, 0.5, 6)  # start and bounds


class Family(NamedTuple):
    """Phase densities: parameters, and the mixing probability, width and power they give at each level."""

    parameters: list[tuple[float, float, float]]
    unpack: Callable[..., tuple[Any, Any, Any]]
    banded: bool = False


def _line(low: float, high: float) -> np.ndarray:
    return np.clip(low + (high - low) * CENTRES, 0, 1)


FAMILIES = {
    "Gaussian, constant mixing": Family([SHARE, WIDTH], lambda share, width: (share, width, 2)),
    "Gaussian, σ = 0.15π, linear mixing": Family([LINE] * 2, lambda a, b: (_line(a, b), PAPER_WIDTH, 2)),
    "Gaussian, linear mixing": Family([LINE, LINE, WIDTH], lambda a, b, width: (_line(a, b), width, 2)),
    "Laplacian, linear mixing": Family([LINE, LINE, WIDTH, POWER], lambda a, b, *peak: (_line(a, b), *peak)),
    "Gaussian, linear mixing and log σ": Family(
        [LINE, LINE, WIDTH, (0, -6, 6)],
        lambda a, b, width, slope: (_line(a, b), width * np.exp(slope * (CENTRES - 0.6)), 2),
    ),
    "Gaussian for each band": Family([SHARE, WIDTH], lambda share, width: (share, width, 2), banded=True),
    "Laplacian for each band": Family([SHARE, WIDTH, POWER], lambda *values: values, banded=True),
}


def features(responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distance in phase from ±π/2 as a share of its largest value, and normalised log amplitude."""
    squared_error, level = jax.device_get(jax.jit(phase_error_and_level)(responses))
    return np.minimum(np.sqrt(squared_error) / (np.pi / 2), 1), level


def bits(family: Family, values: np.ndarray) -> np.ndarray:
    """Bits saved against a uniform phase, for each bin of phase and of amplitude."""
    share, width, power = family.unpack(*values)
    peak = np.exp(-0.5 * (ERRORS / width) ** power)
    return np.broadcast_to(np.log2(share * peak / peak.mean(0) + 1 - share + 1e-6), (BINS, BINS))


def fit(family: Family, counts: np.ndarray, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Maximum-likelihood parameters, a row for each band or one for all, and their `bits`."""
    rows, saved = [], np.zeros((BINS, BINS))
    start, *bounds = np.transpose(family.parameters)
    for chosen in [bands == band for band in np.unique(bands)] if family.banded else [bands >= 0]:
        weights = counts * chosen / np.sum(counts * chosen)
        result = optimize.minimize(
            lambda values, weights: -np.sum(weights * bits(family, values)),
            start,
            args=(weights,),
            bounds=np.transpose(bounds),
        )
        rows.append(result.x)
        saved += chosen * bits(family, result.x)
    return np.array(rows), saved


def compare(train: np.ndarray, test: np.ndarray) -> dict[str, Any]:
    """Fit and score every family at one wavelength."""
    counts, held_out = (np.histogram2d(*features(r), BINS, [(0, 1), (0, 1)])[0] for r in (train, test))
    per_level = counts.sum(0)
    bands = np.minimum((np.cumsum(per_level) - per_level / 2) / len(train) * BANDS, BANDS - 1).astype(int)
    levels = [np.average(CENTRES, weights=per_level * (bands == band)) for band in np.unique(bands)]
    models = {}
    for name, family in FAMILIES.items():
        values, saved = fit(family, counts, bands)
        models[name] = {
            "values": values,
            "test_bits": np.sum(held_out * saved) / len(test),
            # Two-part description length: each parameter costs half of log2 of the number of samples.
            "description_bits": values.size * np.log2(len(train)) / 2 - np.sum(counts * saved),
        }
    return {"band_levels": levels, "models": models}


def amplitude_summary(model: EdgeModel, row: int, test: EdgeSamples) -> dict[str, float]:
    """How well the Beta density fits, and how much evidence of an edge a sample holds."""
    on, off = (np.asarray(responses[row])[:, None] for responses in (test.on_edge, test.off_edge))
    level = features(on[:, 0])[1]
    selected = model.select([model.wavelengths[row]])
    scores = [
        np.asarray(jax.jit(EdgeModel.log_density)(selected, responses))[:, 0] for responses in (on, off)
    ]
    return {
        "samples": len(on),
        "log_amplitude_sd": float(level.std() * np.ptp(LOG_AMPLITUDE_RANGE)),
        "beta_ks_distance": stats.kstest(level, stats.beta(*np.asarray(model.amplitude[row])).cdf).statistic,
        "on_edge_bits": float(scores[0].mean() / np.log(2)),
        "area_under_roc": stats.mannwhitneyu(*scores).statistic / len(on) / len(off),
    }


def draw(model: EdgeModel, test: EdgeSamples, comparisons: list[dict[str, Any]]) -> Figure:
    """A row for each wavelength: phase, amplitude, and the parameters against amplitude."""
    figure = Figure(figsize=(14, 8.5), layout="constrained")
    phases, grid = np.linspace(0, 1, 101), np.linspace(0.01, 0.99, 99)

    def log_amplitude(level: Any) -> np.ndarray:
        return np.interp(level, (0, 1), LOG_AMPLITUDE_RANGE)

    for row, (phase, amplitude, mixing, width) in enumerate(
        figure.subplots(len(WAVELENGTHS), 4, sharex="col")
    ):
        responses = test.on_edge[row]
        level = features(responses)[1]
        thirds = np.array_split(np.argsort(level), 3)
        for index, (chosen, name) in enumerate(zip(thirds, ("low", "middle", "high"), strict=True)):
            angles = np.angle(responses[chosen]) % np.pi / np.pi
            phase.hist(angles, 30, range=(0, 1), density=True, histtype="step", color=f"C{index}")
            squared, seen = (
                jnp.asarray((phases[:, None] - 0.5) * np.pi) ** 2,
                jnp.asarray(level[None, chosen]),
            )
            curves = log_phase(squared, seen, model.mixing[row], model.phase_width[row], None)
            phase.plot(phases, np.exp(curves).mean(1), label=f"{name} amplitude")
        pairs = [("on", responses, model.amplitude), ("off", test.off_edge[row], model.off_edge_amplitude)]
        for index, (name, sampled, shapes) in enumerate(pairs):
            amplitude.hist(
                log_amplitude(features(sampled)[1]), 40, density=True, alpha=0.35, color=f"C{index}"
            )
            curve = stats.beta.pdf(grid, *np.asarray(shapes[row])) / np.ptp(LOG_AMPLITUDE_RANGE)
            amplitude.plot(log_amplitude(grid), curve, color=f"C{index}", label=f"{name} edges")
        levels = log_amplitude(comparisons[row]["band_levels"])
        values = comparisons[row]["models"]["Gaussian for each band"]["values"]
        mixing.plot(levels, values[:, 0], "o", label="each band")
        mixing.plot(log_amplitude(CENTRES), _line(*np.asarray(model.mixing[row])), label="linear fit (EM)")
        width.plot(levels, values[:, 1] / np.pi, "o", label="each band")
        width.axhline(float(model.phase_width[row]) / np.pi, color="C1", label="one width (EM)")
        width.axhline(PAPER_WIDTH / np.pi, color="grey", linestyle=":", label="Poon and Fleet")
        phase.set_ylabel(f"wavelength {WAVELENGTHS[row]} px")
        width.set_ylim(0, 0.3)
        titles = ("Phase and fit", "Amplitude and Beta fit", "Mixing probability", "Width σ / π")
        for axes, title in zip((phase, amplitude, mixing, width), titles, strict=True):
            if row == 0:
                axes.set_title(title)
                axes.legend(fontsize=8)
            if row == len(WAVELENGTHS) - 1:
                axes.set_xlabel("phase / π" if axes is phase else "log amplitude")
    return figure


def tables(comparisons: list[dict[str, Any]], amplitudes: list[dict[str, float]]) -> list[str]:
    """The model comparison, and the paper's findings beside ours."""
    models = [comparison["models"] for comparison in comparisons]
    totals = {name: sum(fits[name]["description_bits"] for fits in models) for name in FAMILIES}
    rows = [
        [
            name,
            models[0][name]["values"].size,
            *(fits[name]["test_bits"] for fits in models),
            round(totals[name] - min(totals.values())),
        ]
        for name in FAMILIES
    ]
    header = [
        "Phase model",
        "Parameters",
        *(f"Test bits saved, {w} px" for w in WAVELENGTHS),
        "Excess code, bits",
    ]

    def band_range(column: int, unit: float) -> list[str]:
        ends = (fits["Gaussian for each band"]["values"][[0, -1], column] / unit for fits in models)
        return [f"{low:.2f} to {high:.2f}" for low, high in ends]

    def measured(name: str) -> list[float]:
        return [summary[name] for summary in amplitudes]

    findings = [
        [
            "Width σ / π",
            "0.15",
            *(fits["Gaussian, linear mixing"]["values"][0, 2] / np.pi for fits in models),
        ],
        ["σ / π, lowest to highest band", "falls", *band_range(1, np.pi)],
        ["Mixing, lowest to highest band", "rises linearly", *band_range(0, 1)],
        ["Exponent k", "2 assumed", *(fits["Laplacian, linear mixing"]["values"][0, 3] for fits in models)],
        ["Spread of log amplitude", "grows with wavelength", *measured("log_amplitude_sd")],
        ["Misfit of the Beta (KS distance)", "falls with wavelength", *measured("beta_ks_distance")],
        ["Evidence per edge sample, bits", "", *measured("on_edge_bits")],
        ["On against off edges, area under ROC", "", *measured("area_under_roc")],
    ]
    return [table(header, rows), table(["Finding", "Papers", *(f"{w} px" for w in WAVELENGTHS)], findings)]


def main(options: Options) -> None:
    """Histograms of phase and amplitude on BSDS500 boundaries, with fits and a comparison of models."""
    limit = 20 if options.quick else None
    train, test = (
        collect_edge_samples(labelled_images(options.data, split, limit), WAVELENGTHS)
        for split in ("train", "test")
    )
    model = fit_edge_model(train)
    comparisons = [compare(*pair) for pair in zip(train.on_edge, test.on_edge, strict=True)]
    amplitudes = [amplitude_summary(model, row, test) for row in range(len(WAVELENGTHS))]
    figures = {
        str(wavelength): {"em_phase_width": width, **comparison, **amplitude}
        for wavelength, width, comparison, amplitude in zip(
            WAVELENGTHS, model.phase_width, comparisons, amplitudes, strict=True
        )
    }
    publish(options, "luo_fleet", draw(model, test, comparisons), tables(comparisons, amplitudes), figures)


if __name__ == "__main__":
    command(main)
