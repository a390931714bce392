import numpy as np
import pytest

import jaxtrack as jt
from jaxtrack.body import JOINTS
from jaxtrack.measure import Measure, Movement, analyse, compare
from tests.measure import paths

CLOCK = np.arange(0, 14, 1 / 30)


def numbered(results, name):
    return [row.value for row in results.measures if row.measure == name and row.number]


@pytest.mark.parametrize(("rate", "flight"), [(30, 0.5), (120, 0.35), (240, 0.7)])
def test_a_jump_has_its_heights(rate, flight):
    results = analyse(Movement(*paths.jump(flight, rate=rate)))
    height = paths.GRAVITY * flight**2 / 8
    assert [bout.activity for bout in results.bouts] == ["jump"]
    assert [event.event for event in results.events] == ["off", "off", "strike", "strike"]
    assert [event.time for event in results.events[::2]] == pytest.approx([2, 2 + flight], abs=0.015)
    found = [results.get(name).value for name in ("jumps", "flight_time", "flight_height", "hip_rise", "dip")]
    assert found == pytest.approx([1, flight, height, height + 0.1, 0.3], abs=0.012)
    assert results.get("contact_time") is None


def test_a_rebound_has_a_contact_time_and_a_drop_is_no_jump():
    times, joints = paths.jump()
    hips = joints[:, JOINTS.index("left_hip"), 2] - paths.STANDING
    lowest = np.flatnonzero(times > 2.5)[hips[times > 2.5].argmin()]
    falling = np.flatnonzero((times >= 2.25) & (np.arange(len(times)) <= lowest))
    hips = np.concatenate(
        [np.full(120, hips[falling[0]]), hips[falling], hips[falling[-2::-1]], hips[falling[1] :]]
    )
    results = analyse(Movement(*paths.on_the_spot(np.arange(len(hips)) / 120, hips, hips.clip(0))))
    assert results.get("jumps").value == 1
    assert results.get("contact_time").value == pytest.approx(2 * (times[lowest] - 2.5), abs=0.015)


def test_noise_in_the_draws_does_not_move_a_depth_or_a_height():
    for name, made, true in [
        ("depth", paths.on_the_spot(CLOCK, paths.dips(CLOCK, [0.3] * 4)), 0.3),
        ("hip_rise", paths.jump(), 0.1 + paths.GRAVITY / 32),
    ]:
        row = analyse(paths.drawn(*made, sd=0.01)).get(name)
        assert (row.low + row.high) / 2 == pytest.approx(
            true, abs=0.005
        ) and 0.004 < row.high - row.value < 0.02


def test_each_squat_has_its_depth_and_pace():
    depths = np.array([0.4, 0.38, 0.3, 0.35])
    results = analyse(Movement(*paths.on_the_spot(CLOCK, paths.dips(CLOCK, depths))))
    assert results.get("count")[2:5] == (4, 4, 4) and results.get("count").note == "Of the hips."
    assert numbered(results, "depth") == pytest.approx(depths, abs=0.004)
    assert numbered(results, "duration") == pytest.approx([2] * 4, abs=0.06)
    assert numbered(results, "peak_speed") == pytest.approx(depths * np.pi / 2, rel=0.02)
    bends = np.degrees(2 * np.arccos((1.99 * paths.BONE - np.append(0, depths)) / (2 * paths.BONE)))
    assert numbered(results, "knee_range") == pytest.approx(bends[1:] - bends[0], abs=1.5)
    turns = [event.time for event in results.events if event.event == "turn"]
    assert turns == pytest.approx([2, 5, 8, 11], abs=0.05)
    assert results.get("depth").sd == pytest.approx(depths.std(ddof=1), abs=0.001)
    assert results.get("sit_to_stand_time") is None and results.get("elbow_range") is None


def test_sit_to_stand_counts_the_last_rise():
    rising = -paths.dips(CLOCK, [0.4] * 2) + 0.4 * paths.ease(CLOCK - 7)
    times, joints = paths.on_the_spot(CLOCK, rising - 0.4)
    seated = joints[:, JOINTS.index("left_hip"), 2:]
    joints[:, JOINTS.index("left_knee") : JOINTS.index("left_ankle"), 2] = np.minimum(seated, 0.5)
    results = analyse(Movement(times, joints))
    assert numbered(results, "sit_to_stand_time") == pytest.approx([1] * 3, abs=0.06)
    assert numbered(results, "stand_to_sit_time") == pytest.approx([1] * 2, abs=0.06)
    assert results.get("total_time").value == pytest.approx(7, abs=0.06)


def test_an_arm_is_followed_when_the_legs_are_out_of_view():
    times, joints = paths.on_the_spot(CLOCK, 0.0)
    joints[:, JOINTS.index("left_hip") :] = np.nan
    joints[:, JOINTS.index("right_wrist")] -= np.outer(paths.dips(CLOCK, [0.5] * 4), [0.6, 0, 0.8])
    results = analyse(Movement(times, joints))
    assert results.get("count").note == "Of the right wrist."
    assert numbered(results, "depth") == pytest.approx([0.5] * 4, abs=0.006)


def test_one_repetition_counts_only_when_named():
    movement = Movement(*paths.on_the_spot(CLOCK, paths.dips(CLOCK, [0.3])))
    assert not analyse(movement).measures and not analyse(movement, "jump").measures
    assert analyse(movement, "repetitions").get("count").value == 1


def test_a_measure_of_ones_own_gets_its_interval():
    times, joints = paths.on_the_spot(CLOCK, 0.0)
    hip = JOINTS.index("left_hip")
    value, low, high = paths.drawn(times, joints, 0.01, count=300).interval(lambda path: path[:, hip, 2])
    assert value == pytest.approx(paths.STANDING) and value - low == pytest.approx(high - value)
    assert np.mean(high - value) == pytest.approx(0.01645, rel=0.05)
    assert np.isnan(Movement(times, joints).interval(lambda path: path[0, hip, 2])[1:]).all()


def test_a_difference_holds_both_errors_and_the_steps_own_spread():
    def row(value, half, **more):
        return Measure(
            "speed", "both", value, half and value - half, half and value + half, "m/s", "walk", **more
        )

    (change,) = compare([row(1.0, 0.03), row(5.0, 0.1, number=1)], [row(1.2, 0.04)])
    assert change[2:7] == pytest.approx((1.0, 1.2, 0.2, 0.15, 0.25))
    (change,) = compare([row(1.0, 0.03)], [row(1.2, None, n=9, sd=0.09)])
    assert change.high - 0.2 == pytest.approx(np.hypot(0.03, 1.8595 * 0.03), rel=1e-4)
    assert compare([row(1.0, 0.03)], [row(1.2, None)])[0].low is None
    assert not compare([row(1.0, 0.03)], [row(None, None)])


def test_different_exercises_are_not_compared():
    squats = analyse(Movement(*paths.on_the_spot(CLOCK, paths.dips(CLOCK, [0.3] * 4)))).measures
    curls = [row._replace(note="Of the left wrist.") if row.measure == "count" else row for row in squats]
    assert compare(squats, squats) and not compare(squats, curls)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"times": CLOCK[::-1]}, "increasing"),
        ({"joints": np.zeros((len(CLOCK), 17, 3))}, "`joints` must have the shape"),
        ({"draws": np.zeros((len(CLOCK), 4, len(JOINTS), 3))}, "`draws` must be"),
        ({"camera": (1, 2)}, "`camera` must be"),
    ],
)
def test_wrong_arrays_are_refused(changes, cause):
    with pytest.raises(jt.InputError, match=cause):
        Movement(**{"times": CLOCK, "joints": np.zeros((len(CLOCK), len(JOINTS), 3))} | changes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("activity", [None, *jt.measure.ACTIVITIES])
def test_any_scrap_of_a_movement_gives_numbers_or_nothing(activity):
    generator, found = np.random.default_rng(0), 0
    squats = paths.on_the_spot(CLOCK, paths.dips(CLOCK, [0.3] * 4))
    for times, joints in [paths.walk(steps=8, rate=30), paths.jump(rate=30), squats] * 20:
        rows = slice(generator.integers(40), generator.integers(2 * len(times)), generator.integers(1, 5))
        joints = joints + paths.wander(generator, joints.shape, generator.choice([0, 0.01, 0.1]), 30)
        draws = joints + paths.wander(generator, (3, *joints.shape), 0.03, 30)
        joints[generator.random(joints.shape[:2]) < generator.choice([0, 0.05])] = np.nan
        joints[:, generator.random(len(JOINTS)) < generator.choice([0, 0.2])] = np.nan
        results = analyse(Movement(times[rows], joints[rows], draws[:, rows], (3, -4, 1)), activity)
        cells = [cell for row in results.measures + results.events + results.cycles for cell in row]
        assert np.isfinite([cell for cell in cells if isinstance(cell, float)]).all()
        found += bool(cells)
    assert found >= 3
