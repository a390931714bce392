import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backend_bases import KeyEvent, MouseEvent

import jaxtrack as jt
from jaxtrack.body import JOINTS
from jaxtrack.viz.overlay._painter import Painter
from tests.io.scene import BODY, CAMERA, KEYPOINTS, POSE, number_of, picture, write_video


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_the_painter_draws_on_the_body_and_shows_spread():
    def painted(samples, sd=0.0):
        black, joints_sd = np.zeros((120, 160, 3), np.uint8), np.full((len(JOINTS), 3), sd)
        return Painter(BODY, CAMERA)(black, 0, POSE, samples, joints_sd, False)[:, :120].any(axis=2)

    sure, unsure = painted(np.tile(POSE, (4, 1))), painted(POSE + np.float32([[-0.2], [-0.1], [0.1], [0.2]]))
    u, v = KEYPOINTS[:, :2].round().astype(int).T
    assert sure[v, u].all() and not sure[30:, : u.min() - 8].any()
    assert unsure.sum() > 1.2 * sure.sum()
    assert painted(np.tile(POSE, (4, 1)), sd=0.1).sum() > 1.2 * sure.sum()


def test_the_painter_draws_a_dozen_paths_however_many_there_are():
    samples = POSE + np.random.default_rng(0).normal(0, 0.1, (64, len(POSE))).astype(np.float32)
    fewer, dozen, every = (
        Painter(BODY, CAMERA)(None, 0, POSE, samples[:count], np.zeros((len(JOINTS), 3)), False)
        for count in (4, 12, 64)
    )
    assert (dozen == every).all() and (fewer != dozen).any()


@pytest.mark.parametrize("view", [np.rot90, np.fliplr, lambda image: image[..., ::-1]])
def test_the_painter_takes_any_view_of_an_image_and_leaves_it_alone(view):
    image = view(picture(0, (160, 160)))
    before, estimate = image.copy(), (0, POSE, np.tile(POSE, (4, 1)), np.zeros((len(JOINTS), 3)), False)
    painter = Painter(BODY, CAMERA)
    painted = painter(image, *estimate)
    np.testing.assert_array_equal(painted[40:80, :20], before[40:80, :20])
    np.testing.assert_array_equal(painted, painter(before, *estimate))
    np.testing.assert_array_equal(image, before)


def test_plots_of_a_run(scene):
    run = scene.track()
    shown = jt.viz.plot_overlay(run, 15).images[0].get_array()
    np.testing.assert_array_equal(shown[40:80, :20], jt.io.open_video(scene.video)[15][40:80, :20])
    skeleton = jt.viz.plot_skeleton(run, 3)
    assert any(
        run.joints[3, JOINTS.index("left_knee"), 2] in line.get_data_3d()[2] for line in skeleton.lines
    )
    angles = jt.viz.plot_angles(run, "left_knee_flexion")
    knee = np.degrees(run.poses[:, BODY.dofs.index("left_knee_flexion")])
    np.testing.assert_allclose(angles.lines[0].get_ydata(), knee)
    band = angles.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(knee.max() + 1.645 * np.degrees(0.05))
    assert [text.get_text() for text in angles.get_legend().texts] == ["left_knee_flexion", "lost"]
    assert [ax.get_ylabel() for ax in jt.viz.plot_diagnostics(run)] == ["ess", "acceptance"]
    with pytest.raises(jt.InputError, match="no frame 20"):
        jt.viz.plot_skeleton(run, 20)
    with pytest.raises(jt.InputError, match="no angle is called 'knee'"):
        jt.viz.plot_angles(run, "knee")


@pytest.mark.parametrize(
    ("numbers", "offset", "own"),
    [
        (range(30), -0.2, np.arange(5, 25)),
        ([*range(5), *range(9, 20)], 0, [0, 1, 2, 3, 4, 4, 4, 5, 5, *range(5, 16)]),
    ],
)
def test_a_second_view_is_shown_at_the_instant_that_was_tracked(scene, tmp_path, numbers, offset, own):
    first, second = (
        write_video(tmp_path / name, [picture(n) for n in shown], stamps=[40 * n for n in shown])
        for name, shown in [("a.mp4", range(20)), ("b.mp4", numbers)]
    )
    run = scene.track(videos=[first, second], cameras=[CAMERA] * 2, start=None, offsets=[0, offset])
    np.testing.assert_array_equal(run.camera_frames, np.transpose([np.arange(20), own]))
    shown = jt.viz.plot_overlay(run, 12, camera=1).images[0].get_array()
    np.testing.assert_array_equal(shown[40:80, :20], jt.io.open_video(second)[own[12]][40:80, :20])


def test_a_likelihood_surface_peaks_in_the_right_place():
    def log_likelihood(x):
        return -jnp.sum((x - jnp.array([0.5, 0, -0.5])) ** 2)

    ax = jt.viz.plot_likelihood(log_likelihood, np.zeros(3), ["a", "c"], names="abc", points=5)
    values = ax.collections[0].get_array()
    assert np.unravel_index(values.argmax(), (5, 5)) == (1, 3)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "c")
    assert (
        jt.viz.plot_likelihood(log_likelihood, np.zeros(3), [2], points=5).lines[0].get_ydata().argmax() == 1
    )


def test_chains_that_disagree_stay_correlated():
    draws = np.random.default_rng(0).normal(size=(4, 400, 2))
    draws[..., 1] += 5 * np.arange(4)[:, None]
    mixed, stuck = (ax.lines[0].get_ydata()[1:] for ax in jt.viz.plot_chains(draws)[:, 2])
    assert np.abs(mixed).max() < 0.15 and stuck.min() > 0.9


def test_diagnostics_of_a_filter():
    model = jt.Model(
        jt.Normal(jnp.zeros(1), 1.0), lambda x, u: jt.Normal(x, 1.0), lambda x, y: -jnp.sum((x - y) ** 2)
    )
    result = jt.run(jt.particle_filter(model, 50), jax.random.key(0), jnp.zeros((4, 1)))
    plotted = {ax.get_ylabel(): ax.lines[0].get_ydata() for ax in jt.viz.plot_diagnostics(result)}
    np.testing.assert_array_equal(plotted["ess"], result.info.ess)


def test_marking_skipping_and_undoing(scene, tmp_path):
    marker, figure = jt.viz.Marker(scene.video, 4), plt.figure()
    marker.attach(figure)
    figure.canvas.draw()
    axes = figure.axes[0]
    assert number_of(axes.images[0].get_array()) == 4

    def click(u, v, button=1):
        event = MouseEvent("button_press_event", figure.canvas, *axes.transData.transform((u, v)), button)
        figure.canvas.callbacks.process(event.name, event)

    click(10, 10, button=3)
    click(99, 99)
    figure.canvas.callbacks.process(
        "key_press_event", KeyEvent("key_press_event", figure.canvas, "backspace")
    )
    with pytest.raises(jt.InputError, match="0 joints are marked"):
        marker.save(tmp_path / "marks.csv")
    while (prompt := figure.texts[0].get_text()).startswith("Click"):
        click(*KEYPOINTS[JOINTS.index("_".join(prompt.split()[3:5])), :2])
    marker.save(tmp_path / "marks.csv")
    frame, start = jt.io.read_start(tmp_path / "marks.csv")
    assert frame == 4 and np.flatnonzero(start.keypoints[0, :, 2]).tolist() == list(range(5, 17))
    np.testing.assert_allclose(start.keypoints[0, 5:17, :2], KEYPOINTS[5:17, :2], atol=0.06)
    with pytest.raises(jt.InputError, match="needs a display"):
        marker.ask(tmp_path / "other.csv")


def test_doubt_along_the_line_of_sight_does_not_widen_the_ellipses():
    pose = POSE + np.eye(len(POSE), dtype=np.float32)[:2].sum(0) * 0.6
    joints = np.asarray(BODY.joints(pose))
    ray = joints.mean(0) - np.asarray(CAMERA.position)

    def painted(depth_sd):
        variances = np.full(joints.shape, 0.02**2) + depth_sd**2 * ray**2 / (ray @ ray)
        picture = Painter(BODY, CAMERA)(None, 0, pose, pose[None], np.sqrt(variances), False)
        return picture[40 : len(picture) // 2].astype(int)  # between the caption and the inset

    assert np.abs(painted(0.5) - painted(0.0)).mean() < 0.05 and painted(0.0).max() > 150
