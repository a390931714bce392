"""The two priors of Brubaker's tutorial: the anthropomorphic walker and the latent pose model.

Shows the walker's cyclic gaits and the latent space, then tracks a side-on walk with each prior. The quick
version leaves out the tracking.
"""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments._clips import Clip
from experiments._report import Options, command, publish, table
from jaxtrack.motion import Latent, Walker
from jaxtrack.motion._activity import GRAVITY
from jaxtrack.motion._walker_gaits import Cycle
from jaxtrack.motion._walker_physics import collide, flow, hip_position

LEG = 0.9  # metres
TRACKERS: dict[str, dict[str, Any]] = {
    "walker, particle filter": {"preset": "walker"},
    "latent model, patches, MAP": {"preset": "urtasun2005"},
    **{f"{name}, default cues and filter": {"motion": name} for name in ("walker", "latent", "gait")},
}


@jax.jit
@jax.vmap
def simulate(gait: Cycle) -> tuple[jax.Array, jax.Array, jax.Array]:
    """One step's path, its length, and how far the state after it is from the first."""

    def tick(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return (flow(state, gait.controls[0], gait.period / 40, 1),) * 2

    end, path = jax.lax.scan(tick, gait.start, length=40)
    length = hip_position(end[0])[0] - hip_position(gait.start[0])[0]
    return path, length, abs(collide(end, gait.controls[1]) - gait.start).max()


def gaits(angles: Axes, controls: Axes) -> list[dict[str, float]]:
    """The gaits at each speed's preferred step length."""
    cycles = jax.tree.map(lambda leaf: np.asarray(leaf)[:, 2], Walker().gaits)
    paths, lengths, errors = jax.device_get(simulate(cycles))
    speeds = lengths / cycles.period * np.sqrt(GRAVITY * LEG)
    for index, (path, speed, period) in enumerate(zip(paths, speeds, cycles.period, strict=True)):
        times = np.linspace(0, period, 41)[1:] * np.sqrt(LEG / GRAVITY)
        angles.plot(times, path[:, 0], color=f"C{index}", label=f"{speed:.1f} m/s")
        angles.plot(times, path[:, 1], "--", color=f"C{index}")
    angles.set(title="Stance (solid) and swing leg", xlabel="seconds", ylabel="radians")
    controls.plot(speeds, cycles.controls, "o-", label=["stiffness κ", "impulse ι"])
    controls.set(title="Controls of the cyclic gaits", xlabel="speed, m/s")
    angles.legend(fontsize=8)
    controls.legend()
    names = ("speed", "step_length", "stiffness", "impulse", "periodicity_error")
    columns = speeds, lengths * LEG, *cycles.controls.T, errors
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def latent_space(axes: Axes) -> None:
    latent = Latent.load()
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 60, dtype=np.float32)] * 2), axis=-1)
    spread = jax.jit(jax.vmap(lambda point: latent.posture(point).sd.mean()))(grid.reshape(-1, 2))
    shades = axes.contourf(grid[..., 0], grid[..., 1], spread.reshape(60, 60), 12, cmap="Greys")
    axes.plot(*np.asarray(latent.points).T, ".", markersize=3)
    axes.set(title="Latent space of walking", aspect="equal")
    axes.figure.colorbar(shades, label="mean sd of an angle, radians")


def main(options: Options) -> None:
    """Solve for the walker's gaits, show the latent space, and track the clip `outdoor` with both priors."""
    trackers = {} if options.quick else TRACKERS
    figure = Figure(figsize=(13, 3.6 * (1 + len(trackers))), layout="constrained")
    top, *strips = figure.subfigures(1 + len(trackers), squeeze=False)[:, 0]
    angles, controls, space = top.subplots(1, 3)
    figures: dict[str, Any] = {"gaits": gaits(angles, controls)}
    latent_space(space)
    header = ["Speed, m/s", "Step, m", "Stiffness κ", "Impulse ι", "Error after one cycle"]
    tables = [table(header, [list(gait.values()) for gait in figures["gaits"]])]

    for (name, settings), strip in zip(trackers.items(), strips, strict=True):
        clip = Clip(options.data / "clips" / "outdoor")
        run = clip.track(**settings)
        errors, pixels = clip.errors(run), run.joints_2d[:, 0]
        figures[name] = {
            "px": errors.mean(),
            "worst_px": np.convolve(errors, np.ones(15) / 15, "valid").max(),
        }
        strip.suptitle(name)
        for axes, row in zip(strip.subplots(1, 6), np.linspace(0, len(run) - 1, 6).astype(int), strict=True):
            clip.show(axes, int(run.frames[row]), pixels[row])
    if trackers:
        rows = [[name, *figures[name].values()] for name in trackers]
        tables.append(
            table(["Tracker on `outdoor`, from video alone", "Mean error, px", "Worst 15 frames, px"], rows)
        )
    publish(options, "brubaker", figure, tables, figures)


if __name__ == "__main__":
    command(main)
