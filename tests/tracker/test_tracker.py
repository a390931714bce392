"""The tracker on the rendered walk, whose true joints are known. Every test here compiles a tracker."""

import dataclasses
import re
from collections import Counter

import jax
import numpy as np
import pytest
from PIL import Image

from jaxtrack import InputError
from jaxtrack.body import DOF_SUBSETS, JOINTS, Body
from jaxtrack.cues import Contours
from jaxtrack.tracker import Frame, Start2D, Start3D, Tracker, preset, synthetic_walk
from jaxtrack.tracker._rig import Rig
from jaxtrack.tracker._shape import refine_shape
from jaxtrack.tracker._start import Hypothesis
from jaxtrack.tracker._stepper import Stepper

pytestmark = pytest.mark.slow
LIMBS = slice(JOINTS.index("left_shoulder"), JOINTS.index("left_heel"))


@pytest.fixture(scope="module")
def walk():
    return synthetic_walk(70)


@pytest.fixture(scope="module")
def video(walk):
    return list(walk.frames)


@pytest.fixture(scope="module")
def markers(walk):
    pixels = np.asarray(walk.camera.project(walk.joints)) + np.random.default_rng(0).normal(size=(70, 21, 2))
    found = np.concatenate([pixels, np.ones((70, 21, 1))], axis=-1)
    return [Frame(i, i / 30, (), found[None, i]) for i in range(70)]


def follow(frames, start, camera, **options):
    tracker = Tracker(frames[0], start, [camera], survey=frames[::5], **options)
    state, estimates = tracker.init(), []
    shapes = jax.tree.map(np.shape, state)
    for frame in frames:
        state, ready = tracker.step(state, frame)
        estimates += ready
    assert jax.tree.map(np.shape, state) == shapes
    estimates += tracker.finish(state)
    assert [estimate.index for estimate in estimates] == [frame.index for frame in frames]
    return estimates


def errors(walk, estimates):
    return np.array(
        [np.linalg.norm(e.joints - walk.joints[e.index], axis=-1)[LIMBS].mean() for e in estimates]
    )


def test_video_alone_holds_the_track_and_covers_the_truth(walk, video):
    estimates = follow(video, walk.start, walk.camera)
    assert errors(walk, estimates).mean() < 0.08 and not any(e.lost for e in estimates)
    inside = [np.abs(e.joints - walk.joints[e.index]) < 1.645 * e.joints_sd for e in estimates]
    assert np.mean(inside) > 0.8
    offsets = np.array([(e.samples - e.pose) / e.pose_sd for e in estimates])
    spread = np.sqrt(np.mean(offsets**2, axis=(0, 1)))
    assert offsets.shape[1] == 64 and 0.8 < spread.min() < spread.max() < 1.25
    assert np.diff(offsets, axis=0).std((1, 2)).max() < 0.6  # independent draws would give 1.4


@pytest.mark.parametrize("turning", [False, True])
@pytest.mark.parametrize("factor", [2, 3])
def test_a_reduced_survey_gives_the_same_background(walk, video, factor, turning):
    def background(reduction):
        def changed(frame, reduction):
            image = Image.fromarray(frame.images[0].repeat(4, 0).repeat(4, 1)).reduce(reduction)
            zoom = np.array([1 + 1e-4 * frame.index]) if turning else None
            return dataclasses.replace(frame, images=(np.asarray(image),), zoom=zoom)

        first = changed(video[0], 1)
        rig = Rig(first, [walk.camera.cropped(np.zeros(2), 4, first.images[0].shape[1::-1])], True, None)
        rig.survey(walk.body, walk.poses[0], [first, *(changed(frame, reduction) for frame in video[5::10])])
        return rig.crops(first, rig.sight(walk.body, walk.poses[0], first), 1 / 30).backgrounds.astype(float)

    assert np.abs(background(factor) - background(1))[..., :3].mean() < 1.5


def test_contours_fit_the_width_of_the_body(walk, video):
    widths = np.array(["radius" in name for name in walk.body.dimension_names])
    rig = Rig(video[0], [walk.camera], True, None)
    rig.survey(walk.body, walk.poses[0], video[:1])
    crops = rig.crops(video[0], rig.sight(walk.body, walk.poses[0], video[0]), 1 / 30)
    start = Hypothesis(np.asarray(walk.poses[0]), 1e-4 * np.eye(len(walk.body.dofs), dtype=np.float32))
    for error in (-0.12, 0.12):
        wrong = Body(walk.body.dimensions * np.exp(error * widths, dtype=np.float32))
        fitted, _ = refine_shape(wrong, start, crops, [Contours()], lengths=False)
        assert abs(np.log(fitted.dimensions / walk.body.dimensions)[widths].mean()) < abs(error) / 2


def test_frames_without_the_person_are_marked_lost(walk, video):
    blank = (np.ascontiguousarray(video[0].images[0][::-1, ::-1]),)
    frames = [dataclasses.replace(f, images=blank) if f.index >= 64 else f for f in video]
    assert [e.lost for e in follow(frames, walk.start, walk.camera)] == [False] * 64 + [True] * 6


def test_edges_alone_hold_the_walk_and_mark_where_the_person_is_gone(walk, video):
    empty = (np.median([frame.images[0] for frame in video[::6]], axis=0).astype(np.uint8),)
    frames = [dataclasses.replace(f, images=empty) if f.index >= 24 else f for f in video[:30]]
    estimates = follow(frames, walk.start, walk.camera, settings=preset("poon2002", hypotheses=1))
    assert errors(walk, estimates[:24]).mean() < 0.12
    assert [e.lost for e in estimates] == [False] * 24 + [True] * 6


def test_keypoints_alone_start_and_track(walk, markers):
    estimates = follow(markers, Start2D(markers[0].keypoints), walk.camera, height=1.72)
    assert errors(walk, estimates).mean() < 0.08


def test_smoothing_beats_filtering_and_narrows_the_spread(walk, markers):
    smoothed, filtered = (
        follow(markers, walk.start, walk.camera, settings=preset(smooth=on)) for on in (True, False)
    )
    assert errors(walk, smoothed).mean() < errors(walk, filtered).mean()
    assert np.mean([e.pose_sd for e in smoothed]) < 0.9 * np.mean([e.pose_sd for e in filtered])
    np.testing.assert_array_equal(smoothed[-1].pose, filtered[-1].pose)


def test_frames_between_the_filtered_ones_are_interpolated(walk, markers):
    estimates = follow(markers[:69], walk.start, walk.camera, settings=preset(rate=15))
    assert errors(walk, estimates).max() < 0.1
    np.testing.assert_allclose(
        estimates[9].joints, (estimates[8].joints + estimates[10].joints) / 2, atol=1e-5
    )


def test_a_long_gap_is_lost_and_a_cut_is_recovered_from(walk, markers):
    gap = [dataclasses.replace(f, keypoints=0 * f.keypoints) if 10 <= f.index < 40 else f for f in markers]
    estimates = follow(gap, walk.start, walk.camera)
    assert all(e.lost for e in estimates[27:40]) and not any(e.lost for e in estimates[:24] + estimates[55:])
    assert errors(walk, estimates[55:]).mean() < 0.12

    cut = markers[:10] + [dataclasses.replace(f, time=f.time - 1) for f in markers[40:]]
    estimates = follow(cut, walk.start, walk.camera)
    assert estimates[11].lost and not estimates[-1].lost
    assert errors(walk, estimates[-10:]).mean() < 0.12


def test_a_jump_leaves_the_floor(walk):
    flight = np.maximum(2.5 * (np.arange(40) / 30 - 0.4) - 4.9 * (np.arange(40) / 30 - 0.4) ** 2, 0)
    joints = walk.joints[0] + flight[:, None, None] * np.array([0, 0, 1])
    found = np.concatenate([walk.camera.project(joints), np.ones((40, 21, 1))], axis=-1)
    estimates = follow([Frame(i, i / 30, (), found[None, i]) for i in range(40)], walk.start, walk.camera)
    ankles = np.array([e.joints[JOINTS.index("left_ankle"), 2] for e in estimates])
    assert np.abs(ankles - joints[:, JOINTS.index("left_ankle"), 2]).max() < 0.08 < flight.max() / 3


def test_degrees_of_freedom_outside_the_subset_are_held(walk, markers):
    estimates = follow(markers[:4], walk.start, walk.camera, settings=preset(tracked="left-arm"))
    moved = np.ptp([e.pose for e in estimates], axis=0) > 0
    assert tuple(np.array(walk.body.dofs)[moved]) == DOF_SUBSETS["left-arm"]


def test_the_seed_decides_the_result(walk, markers):
    first, again, other = (
        follow(markers[:4], walk.start, walk.camera, seed=seed)[-1].pose for seed in (1, 1, 2)
    )
    assert (first == again).all() and (first != other).any()


def with_upcoming(frames):
    return [dataclasses.replace(frame, upcoming=frames[i + 1 :]) for i, frame in enumerate(frames)]


@pytest.mark.parametrize("case", ["video", "hypotheses", "skipped frames", "jump and cut"])
def test_frames_sent_early_change_no_result_and_are_seldom_sent_twice(
    walk, video, markers, case, monkeypatch
):
    frames, start, settings = {
        "video": (video[:30], walk.start, preset()),
        "hypotheses": (markers, Start2D(markers[0].keypoints), preset()),
        "skipped frames": (markers, walk.start, preset(rate=15)),
        "jump and cut": (
            [*markers[:10], *markers[30:60], dataclasses.replace(markers[60], cut=True), *markers[61:]],
            walk.start,
            preset(),
        ),
    }[case]
    counts, send, early = Counter(), Stepper._send, Stepper.send_early
    monkeypatch.setattr(Stepper, "_send", lambda *given: counts.update(["sent"]) or send(*given))
    monkeypatch.setattr(Stepper, "send_early", lambda *given: counts.update(["early"]) or early(*given))

    def run(frames):
        counts.clear()
        tracker = Tracker(frames[0], start, [walk.camera], survey=frames[::5], settings=settings)
        state = tracker.init()
        for frame in frames:
            state, _ = tracker.step(state, frame)
        return jax.tree.leaves(state), counts["sent"], counts["early"]

    (plain, needed, none), (found, sent, ahead) = run(frames), run(with_upcoming(frames))
    for ours, theirs in zip(found, plain, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert none == 0 and ahead > 0.8 * needed and sent < 1.25 * needed


def test_a_bad_upcoming_frame_is_refused_only_in_its_turn(walk, markers):
    frames = with_upcoming([markers[0], dataclasses.replace(markers[1], keypoints=np.zeros((1, 5, 3)))])
    tracker = Tracker(frames[0], walk.start, [walk.camera])
    state, _ = tracker.step(tracker.init(), frames[0])
    with pytest.raises(InputError, match="keypoints must have shape"):
        tracker.step(state, frames[1])


@pytest.mark.parametrize("keypoints", [True, False])
def test_the_step_lowers_for_cuda_and_tpu(walk, video, markers, keypoints):
    frame = dataclasses.replace(video[0], keypoints=markers[0].keypoints if keypoints else None)
    tracker = Tracker(frame, walk.start, [walk.camera], settings=preset(refine=False))
    track, program = tracker.init().best, tracker._streamed
    crops = tracker._rig.crops(frame, track.ahead, 1 / 30)
    arguments = program, track.belief, crops, np.uint32([0, 1]), np.int32(0), True
    with jax.default_matmul_precision("highest"):  # as `tuned_jit` traces it
        text = jax.export.export(jax.jit(type(program).step), platforms=("cuda", "tpu"))(
            *arguments
        ).mlir_module()
    assert "callback" not in text and not re.search(r"[x<]f64>", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_bad_input_is_named(walk, video, markers):
    with pytest.raises(InputError, match="outside the image"):
        Tracker(video[0], Start3D(walk.joints[0] + np.float32([20, 0, 0])), [walk.camera])
    with pytest.raises(InputError, match="at least 6"):
        Tracker(markers[0], Start2D(0 * markers[0].keypoints), [walk.camera])
    with pytest.raises(InputError, match="1 images in a frame, but 2 cameras"):
        Tracker(video[0], walk.start, [walk.camera] * 2)
    with pytest.raises(InputError, match="need image"):
        Tracker(markers[0], walk.start, [walk.camera], settings=preset("poon2002"))
    tracker = Tracker(markers[0], walk.start, [walk.camera])
    with pytest.raises(InputError, match="not after"):
        tracker.step(tracker.step(tracker.init(), markers[0])[0], markers[0])


def test_a_floor_away_from_zero_is_noticed(walk, markers):
    lowered = dataclasses.replace(walk.camera, translation=walk.camera.translation + np.float32([0, -0.7, 0]))
    tracker = Tracker(markers[0], Start2D(markers[0].keypoints), [lowered], height=1.72)
    assert any("floor's height is estimated" in note for note in tracker.notes)
    assert abs(tracker.body.stature - 1.72) < 0.03
