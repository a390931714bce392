"""Following people through rendered videos, with a stand-in detector that knows where they were drawn."""

import dataclasses
import itertools
import weakref

import numpy as np
import pytest
from PIL import Image, ImageDraw

from jaxtrack import InputError
from jaxtrack.body import JOINTS
from jaxtrack.detect import find_people

RATE, WIDTH, HEIGHT = 15, 320, 180
# Each joint's place from the middle of the hips, in statures, for the left side.
PLACES = {"nose": (0, -0.4), "eye": (0.02, -0.42), "ear": (0.04, -0.41), "shoulder": (0.11, -0.3)}
PLACES |= {"elbow": (0.14, -0.13), "wrist": (0.15, 0), "hip": (0.06, 0), "knee": (0.07, 0.24)}
PLACES |= {"ankle": (0.07, 0.47), "heel": (0.07, 0.5), "big_toe": (0.1, 0.5)}
STANDING = np.array(
    [
        np.multiply(PLACES[name.split("_", 1)[-1]], (-1 if name.startswith("right") else 1, 1))
        for name in JOINTS
    ]
)


@dataclasses.dataclass(frozen=True)
class Figure:
    u: float
    shirt: str = "red"
    size: float = 110
    confidence: float = 0.95
    jitter: float = 1.0

    @property
    def pixels(self):
        return STANDING * self.size + (self.u, 90)

    def draw(self, pen):
        at = dict(zip(JOINTS, map(tuple, self.pixels), strict=True))
        for side in ("left", "right"):
            for joints in (("shoulder", "elbow", "wrist"), ("hip", "knee", "ankle")):
                pen.line([at[f"{side}_{joint}"] for joint in joints], self.shirt, int(self.size / 14))
        pen.polygon([at[n] for n in ("left_shoulder", "right_shoulder", "right_hip", "left_hip")], self.shirt)
        pen.circle(at["nose"], self.size / 14, "tan")


def room(seed):
    tiles = np.random.default_rng(seed).integers(70, 190, (9, 16, 3), np.uint8)
    return Image.fromarray(tiles).resize((WIDTH, HEIGHT), Image.Resampling.BILINEAR)


def follow(script, *, cut=None, only_front=False, rate=RATE, **options):
    """`script` has each frame's figures, the nearest last. One whom a nearer figure hides is not detected."""
    rng, rooms, now = np.random.default_rng(0), (room(0), room(1)), []

    def images():
        for index, figures in enumerate(script):
            picture = rooms[cut is not None and index >= cut].copy()
            for figure in figures:
                figure.draw(ImageDraw.Draw(picture))
            now[:] = figures
            yield np.clip(np.asarray(picture) + rng.integers(-3, 4, (HEIGHT, WIDTH, 1)), 0, 255).astype(
                np.uint8
            )

    def detector(image):
        seen = [f for i, f in enumerate(now) if all(abs(f.u - g.u) > 0.2 * g.size for g in now[i + 1 :])]
        if only_front:
            seen = seen[-1:]
        found = [
            np.column_stack([f.pixels + rng.normal(0, f.jitter, (21, 2)), np.full(21, f.confidence)])
            for f in seen
        ]
        return rng.permutation(found) if found else None

    return find_people(images(), np.arange(len(script)) / rate, detector, **options)


def walk(start, stop, count, **looks):
    return [[Figure(u, **looks)] for u in np.linspace(start, stop, count)]


def together(*scripts):
    return [list(itertools.chain(*figures)) for figures in itertools.zip_longest(*scripts, fillvalue=[])]


def is_figure(person, script):
    """Whether all of a person's points are on the one figure of a script."""
    truth = np.array([script[frame][0].pixels for frame in person.frames])
    return np.abs(person.points[..., :2] - truth).max() < 6


def test_a_person_enters_late_leaves_and_comes_back():
    script = [[]] * 8 + walk(20, 300, 25) + [[]] * 25 + walk(20, 150, 12, size=80) + [[]] * 3
    (person,) = follow(script)
    assert person.frames.tolist() == [*range(8, 33), *range(58, 70)]
    assert is_figure(person, script)
    assert person.depths is None


def test_someone_else_who_comes_in_is_another_person():
    first, second = follow(walk(100, 300, 25) + [[]] * 3 + walk(300, 200, 12, shirt="blue"))
    assert (first.frames.tolist(), second.frames.tolist()) == ([*range(25)], [*range(28, 40)])


def test_a_person_is_known_again_after_a_cut_where_another_has_taken_their_place():
    red = walk(60, 100, 12) + walk(260, 230, 12, size=150)
    blue = [[]] * 12 + walk(100, 130, 12, shirt="blue")
    first, second = follow(together(red, blue), cut=12)
    assert first.frames.tolist() == [*range(24)]
    assert is_figure(first, red)
    assert is_figure(second, blue)


def test_a_cut_to_someone_else_starts_another_person():
    first, second = follow(walk(60, 100, 25) + walk(100, 130, 20, shirt="blue"), cut=25)
    assert (len(first.frames), len(second.frames)) == (25, 20)


def test_a_person_is_known_again_after_a_jump_in_time():
    (person,) = follow(walk(40, 80, 20) + walk(280, 240, 20))
    assert len(person.frames) == 40


def test_nobody_is_there():
    assert follow([[]] * 10) == []
    assert follow([[]] * 10 + [[Figure(100)]] + [[]] * 10) == []
    assert find_people([], [], lambda image: None) == []


def test_one_image_is_enough():
    (person,) = follow([[Figure(100)]])
    assert person.frames.tolist() == [0]


@pytest.mark.parametrize("doubt", [{"confidence": 0.55}, {"jitter": 6}])
def test_furniture_is_dropped_and_a_person_who_stands_still_is_kept(doubt):
    chair = [[Figure(250, "brown", 130, **doubt)]] * 30
    assert follow(chair) == []
    sitter = [[Figure(80)]] * 30
    (person,) = follow(together(chair, sitter), everyone=True)
    assert len(person.frames) == 30
    assert is_figure(person, sitter)


def test_a_thing_that_the_detector_is_sure_of_is_not_the_subject():
    walker = walk(20, 150, 12)
    subject, _ = follow(together([[Figure(250, "brown", 140)]] * 45, walker))
    assert subject.frames.tolist() == [*range(12)]
    assert is_figure(subject, walker)


def test_the_subject_is_chosen_over_the_whole_clip():
    passer = walk(20, 120, 6, shirt="blue", size=160)
    far, subject = walk(300, 270, 40, shirt="green", size=45), [[]] * 8 + walk(60, 200, 32)
    people = follow(together(far, subject, passer))
    assert len(people) == 3
    assert is_figure(people[0], subject)


@pytest.mark.parametrize("shirt", ["blue", "red"])
def test_two_who_cross_keep_their_identities_even_if_dressed_alike(shirt):
    behind, ahead = walk(60, 260, 40), walk(260, 60, 40, shirt=shirt)
    first, second = follow(together(behind, ahead), everyone=True)
    assert is_figure(first, ahead)
    assert is_figure(second, behind)
    assert (len(first.frames), len(second.frames)) == (40, 36)


def test_two_who_meet_and_turn_back_keep_their_identities():
    behind = walk(60, 160, 20) + walk(160, 60, 20)
    ahead = walk(260, 160, 20, shirt="blue") + walk(160, 260, 20, shirt="blue")
    first, second = follow(together(behind, ahead), everyone=True)
    assert is_figure(first, ahead)
    assert is_figure(second, behind)


@pytest.mark.parametrize("looks", [{"shirt": "blue"}, {"size": 190}])
def test_a_detector_of_one_person_that_jumps_to_a_passer_leaves_a_gap(looks):
    subject, passer = walk(140, 180, 45), [[]] * 20 + walk(220, 100, 8, **looks)
    person = follow(together(subject, passer), only_front=True)[0]
    assert person.frames.tolist() == [*range(20), *range(28, 45)]
    assert is_figure(person, subject)


@pytest.mark.parametrize(("rate", "stride"), [(1, 1), (35, 1), (50, 2), (59.94, 2), (120, 4)])
def test_fast_video_is_detected_at_about_30_hz_and_progress_counts_every_image(rate, stride):
    ticks = []
    (person,) = follow(walk(100, 130, 13), rate=rate, progress=lambda: ticks.append(1))
    assert person.frames.tolist() == [*range(0, 13, stride)]
    assert len(ticks) == 13


def test_images_are_not_held():
    held = []

    def images():
        for _ in range(40):
            image = np.array(room(0))
            held.append(weakref.ref(image))
            assert sum(ref() is not None for ref in held) <= 3
            yield image

    points = np.column_stack([Figure(100).pixels, np.ones(21)])
    assert len(find_people(images(), np.arange(40) / RATE, lambda image: points)[0].frames) == 40


def test_coco_joints_and_missing_joints_are_taken():
    points = np.column_stack([Figure(100).pixels, np.ones(21)])[:17]
    points[9] = np.nan
    (person,) = find_people([np.asarray(room(0))], [0], lambda image: points.tolist())
    assert np.flatnonzero(person.points[0, :, 2] == 0).tolist() == [9, 17, 18, 19, 20]
    assert np.isfinite(person.points).all()


@pytest.mark.parametrize(
    "nobody", [None, [], np.zeros((0, 21, 3)), np.zeros((21, 3)), np.full((21, 3), np.nan)]
)
def test_ways_to_say_nobody(nobody):
    assert find_people([np.asarray(room(0))] * 2, [0, 0.1], lambda image: nobody) == []


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (np.ones((33, 3)), r"shape \(33, 3\) for image 0"),
        (np.ones((21, 2)), r"shape \(21, 2\)"),
        ({"nose": 1}, "a dict"),
        (np.full((21, 3), 90), "from 0 to 1"),
        (np.full((21, 3), 0.6), "must be in pixels"),
    ],
)
def test_a_wrong_answer_is_named(answer, cause):
    with pytest.raises(InputError, match=cause):
        find_people([np.asarray(room(0))], [0], lambda image: answer)


def test_wrong_arguments_are_named():
    image = np.asarray(room(0))
    for images, times, cause in [
        ([image] * 2, [0, 0], "increasing"),
        ([image] * 2, [0], "more images"),
        ([image / 255], [0], "image 0 must be uint8"),
        ([image, image[:50]], [0, 1], "image 1 has shape"),
    ]:
        with pytest.raises(InputError, match=cause):
            find_people(images, times, lambda image: None)
    with pytest.raises(InputError, match="must be a function"):
        find_people([image], [0], "openpose")
