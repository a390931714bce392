"""Fit the edge statistics that ship with jaxtrack: `python -m experiments.fit_edges DATA --out FILE`."""

from pathlib import Path
from typing import Literal

from experiments._bsds import labelled_images
from experiments._report import command
from jaxtrack.vision import collect_edge_samples, fit_edge_model


def main(
    data: Path,
    /,
    out: Path,
    wavelengths: tuple[float, ...] = (4, 8, 16),
    phase: Literal["gaussian", "laplacian"] = "gaussian",
) -> None:
    """Fit edge statistics to the BSDS500 training images.

    Args:
        data: folder that holds bsds/images/train and bsds/groundTruth/train.
        out: the model file to write.
        wavelengths: of the filters, in pixels.
        phase: shape of the phase's peak.
    """
    samples = collect_edge_samples(labelled_images(data, "train"), wavelengths)
    model = fit_edge_model(samples, phase=phase)
    model.save(out)
    for wavelength, responses, width in zip(wavelengths, samples.on_edge, model.phase_width, strict=True):
        print(f"wavelength {wavelength:g}: {len(responses)} samples on edges, phase width {width:.2f} rad")


if __name__ == "__main__":
    command(main)
