import dataclasses
import itertools

import numpy as np
import pytest

from jaxtrack import InputError
from jaxtrack.body import Body
from jaxtrack.tracker import Estimate, Settings, preset
from jaxtrack.tracker._audit import LIMBS, disputed
from jaxtrack.tracker._background import learn_background
from jaxtrack.tracker._crop import crop
from jaxtrack.tracker._probation import Probation
from jaxtrack.tracker._smoother import PATHS, Steps
from jaxtrack.tracker._window import SIZE, Window


@pytest.mark.parametrize("corner", [(100.3, 40.6), (-90.2, 250.0)])
def test_a_crop_puts_each_pixel_where_its_camera_says(corner):
    u, v = np.meshgrid(np.arange(500), np.arange(500))
    window = Window(np.array(corner), 333.0)
    small = crop(np.dstack([u // 2, v // 2, 0 * u]).astype(np.uint8), window)
    places = window.corner[:, None] + (np.arange(SIZE) + 0.5) * window.side / SIZE - 0.5
    for axis, line in enumerate((small[10, :, 0], small[:, 90, 1])):
        inside = (places[axis] > 3) & (places[axis] < 496)
        assert abs(np.mean((2.0 * line + 0.5 - places[axis])[inside])) < 0.3


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("side", [333.0, 1100.0])
def test_a_turned_or_large_frame_is_cropped_in_the_right_place(turns, side):
    u, v = np.meshgrid(np.arange(1500), np.arange(1200))
    upright = np.dstack([u // 6, v // 6, 0 * u]).astype(np.uint8)
    window = Window(np.array([100.3, 40.6]), side)
    small = crop(np.rot90(np.ascontiguousarray(np.rot90(upright, -turns)), turns), window)
    places = window.corner[:, None] + (np.arange(SIZE) + 0.5) * side / SIZE - 0.5
    for axis, line in enumerate((small[10, :, 0], small[:, 90, 1])):
        # To a quarter of a pixel of the crop; Pillow rounds halves up, by as much as 1.5 of the source's.
        assert abs(np.mean(6.0 * line + 2.5 - places[axis])) < max(side / SIZE / 4, 1.5)


def test_the_smoother_matches_the_posterior_of_the_whole_path():
    rng, steps = np.random.default_rng(0), Steps.empty(6, 1, 1, 1)
    observations, mean, variance, link = rng.normal(size=6), np.zeros(1), np.eye(1), None
    for index, seen in enumerate(observations):
        if index:
            gain = variance / (variance + 0.3)
            link, variance = (gain, variance - gain * variance, mean - gain @ mean), variance + 0.3
        mean, variance = mean + variance[0] / (variance[0] + 0.5) * (seen - mean), 1 / (1 / variance + 2)
        steps = steps.with_step((index, index / 30), mean, variance, [0], link)
    prior = 1 + 0.3 * np.minimum.outer(np.arange(6), np.arange(6))
    exact = np.linalg.inv(np.linalg.inv(prior) + 2 * np.eye(6))
    for dropped in (0, 2):
        means, variances = zip(*steps.without_oldest(dropped).smoothed(), strict=True)
        np.testing.assert_allclose(np.ravel(means), (exact @ observations * 2)[dropped:], atol=1e-5)
        np.testing.assert_allclose(np.ravel(variances), np.diag(exact)[dropped:], atol=1e-5)


@pytest.mark.parametrize("smooth", [True, False])
def test_drawn_paths_are_correlated_as_the_posterior_is_across_a_window(smooth):
    size, steps = 8, Steps.empty(4, 1, 8, 1, smooth)
    eye, zero = np.eye(size), np.zeros(size)
    for index in range(4):  # a stationary chain with a correlation of 0.9
        steps = steps.with_step(
            (index, index / 30), zero, eye, [0], (0.9 * eye, 0.19 * eye, zero) if index else None
        )
    whole = steps.paths(steps.smoothed(), seed=0)
    rest = steps.without_oldest(2, whole[1][0])
    np.testing.assert_allclose(rest.paths(rest.smoothed(), seed=0), whole[2:], atol=1e-6)
    draws = np.reshape([offsets for _, offsets in whole], (4, PATHS * size))
    np.testing.assert_allclose(np.cov(draws), 0.9 ** np.abs(np.subtract.outer(range(4), range(4))), atol=0.15)
    assert not np.allclose(steps.paths(steps.smoothed(), seed=1), whole)


def test_a_rival_run_disputes_only_what_the_camera_would_show():
    joints = np.asarray(Body.human().rest_joints) + np.array([4.0, 0, 0])
    ours = Estimate(0, 0.0, None, None, joints, None, None, False, {}, *np.zeros((2, len(joints)), bool))

    def judged(theirs):
        return disputed(ours, dataclasses.replace(ours, joints=theirs), 0.5, np.zeros(3))

    assert not judged(1.2 * joints).lost_joints.any()
    arm = judged(joints + np.outer(LIMBS[0], [0, 0.25, 0]))
    assert not arm.lost and (arm.lost_joints == LIMBS[0]).all()
    assert judged(joints + np.array([0, 0.15, 0])).lost


def film(places):
    scene = np.random.default_rng(0).integers(90, 140, (200, 400, 3), dtype=np.uint8)
    images = [scene.copy() for _ in places]
    for image, left in zip(images, places, strict=True):
        image[30:180, left : left + 40] = 220, 40, 40
    outline = np.array([[[2, 32], [37, 32], [37, 177], [2, 177]]]) + np.array([places[0], 0])
    return scene, learn_background(images, outline, 150.0)


def test_the_background_behind_a_walker_is_learned():
    scene, learned = film(range(10, 330, 20))
    assert (learned[..., 3] == 255).mean() > 0.999
    np.testing.assert_array_equal(learned[..., :3], scene)


@pytest.mark.parametrize("places", [[100] * 16, [20, 90] + [200] * 14], ids=["always", "after walking"])
def test_a_person_who_stands_still_leaves_no_ghost(places):
    scene, learned = film(places)
    known = learned[..., 3] > 0
    assert known.mean() > 0.8
    np.testing.assert_array_equal(learned[known][:, :3], scene[known])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"name": "quick"}, "no preset called 'quick'"),
        ({"cues": ("edge",)}, "no cue called 'edge'"),
        ({"filter": "kalman"}, "no filter called 'kalman'"),
        ({"tracked": "heading,tail"}, "'tail'"),
        ({"effort": -1}, "effort"),
        ({"speed": 2}, "no setting called 'speed'"),
    ],
)
def test_a_bad_setting_is_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        preset(**changes)


def test_settings_come_back_from_plain_values():
    assert Settings(cues=list(Settings().cues)) == preset()


@pytest.mark.parametrize(
    ("heading", "velocity", "passes"),
    [
        (-np.pi / 2, (0, -1), True),
        (np.pi / 2, (0, -1), False),
        (0.0, (1, 0), False),
        (-np.pi / 2, (0, 0), False),
    ],
    ids=["towards the camera", "backwards", "side on", "on the spot"],
)
def test_only_a_forward_walk_seen_square_on_proves_a_searched_start(heading, velocity, passes):
    poses = [np.array([*(np.array([0, 5]) + np.array(velocity) * i / 30), 1, heading]) for i in range(30)]
    probation = Probation.begin(poses[0], np.zeros(3), needed=True)
    for before, pose in itertools.pairwise(poses):
        probation = probation.after(before, pose, np.zeros(3), 1 / 30)
    assert probation.passed == passes and Probation.begin(poses[0], np.zeros(3), needed=False).passed


def test_a_window_closes_in_on_a_body_that_is_cut_off():
    body = np.array([[300.0, 50], [340, 1050]])
    whole, upper = (Window.around(body, 1000, np.array([640, height])) for height in (1200, 480))
    assert whole.side == pytest.approx(1280, rel=0.02) and upper.side == pytest.approx(640, rel=0.02)
    assert upper.corner[1] < 50 and upper.corner[1] + upper.side > 480
