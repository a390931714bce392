"""What `--preset careful` costs: the whole process, on ten seconds of video and its keypoints, once compiled.

The effective draws are those of the run's own paths, for a typical coordinate and a bad one.
"""

import resource
import tempfile
from pathlib import Path

import numpy as np

import jaxtrack
from experiments.benchmark._footage import RATE, Footage
from experiments.benchmark._harness import Bench, Section
from experiments.benchmark._tracker import PLAIN
from jaxtrack.tracker.clip._images import CHAINS


def measure(bench: Bench) -> Section:
    frames = 30 if bench.quick else 10 * RATE
    with tempfile.TemporaryDirectory() as folder:
        clip = Footage.make(bench, Path(folder), frames)
        options = [clip.video, "--keypoints", clip.folder / "keypoints.csv", "--preset", "careful", *PLAIN]
        clip.timed(*options)
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        timing = clip.timed(*options)
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        run = jaxtrack.load(clip.folder / "run")
        chains = (
            run.samples[::10].swapaxes(0, 1).reshape(CHAINS, -1, len(run.samples[::10]) * len(run.body.dofs))
        )
        typical, bad = np.quantile(jaxtrack.inference.effective_sample_size(chains), [0.5, 0.05])
        own = float(np.median(run.diagnostics["ess"]))
    header = ["CPU s", "Peak MB", "Effective draws, median", "5th percentile", "Median, of HMC's part alone"]
    ratios = {"careful_draws_per_cpu_minute": 60 * typical / cpu}
    return Section(
        f"Careful tracking of {frames} frames", header, [[cpu, timing.memory, typical, bad, own]], ratios
    )
