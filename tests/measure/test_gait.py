import numpy as np
import pytest

from jaxtrack.body import JOINTS
from jaxtrack.measure import Movement, analyse
from tests.measure import paths


def values(results, *names, side="both"):
    return [results.get(name, side).value for name in names]


def steps_in(results):
    return [event for event in results.events if event.activity in ("walk", "run")]


@pytest.mark.parametrize("rate", [25, 60, 200])
def test_a_walk_has_its_events_and_measures(rate):
    results = analyse(Movement(*paths.walk(rate=rate)))
    assert [bout.activity for bout in results.bouts] == ["walk"]
    strikes = [event for event in results.events if event.event == "strike"]
    offs = [event.time for event in results.events if event.event == "off"]
    assert [event.side for event in strikes] == (["left", "right"] * 8)[:15]
    assert [event.time for event in strikes] == pytest.approx(0.55 * np.arange(15), abs=0.02)
    assert offs == pytest.approx(0.55 * np.arange(15) + 0.11, abs=0.045)
    names = "steps", "cadence", "speed", "step_length", "stride_length", "stride_time", "step_width"
    assert values(results, *names) == pytest.approx(
        [14, 60 / 0.55, 0.6 / 0.55, 0.6, 1.2, 1.1, 0.12], rel=0.005
    )
    stance, swing, double = values(results, "stance", "swing", "double_support")
    assert stance == pytest.approx(60, abs=5)
    assert (swing, double) == pytest.approx((100 - stance, 2 * stance - 100), abs=0.2)
    assert results.get("flight_time") is None and results.get("speed").low is None


@pytest.mark.parametrize("ground", ["belt", "carried camera"])
def test_steps_are_measured_over_the_ground_underfoot(ground):
    times, joints = paths.walk()
    joints[..., 0] -= (0.6 / 0.55 * times if ground == "belt" else 0.8 * times + 0.02 * times**2)[:, None]
    results = analyse(Movement(times, paths.turned(joints, 2.0)))
    assert values(results, "step_length", "speed", "step_width") == pytest.approx(
        [0.6, 0.6 / 0.55, 0.12], rel=0.005
    )


@pytest.mark.parametrize(
    ("length", "style"),
    [
        (0.12, {"lift": 0.005, "bounce": 0, "swing": 0.3}),
        (0.5, {"heel_lift": 0.08}),
        (0.4, {"step": 1.2, "swing": 0.6}),
    ],
    ids=["shuffling", "toe walking", "very slow"],
)
def test_unusual_walks_count(length, style):
    results = analyse(Movement(*paths.walk((length, length), **style)))
    assert {bout.activity for bout in results.bouts} == {"walk"}
    assert values(results, "step_length", "step_time") == pytest.approx(
        [length, style.get("step", 0.55)], rel=0.01
    )


def test_a_run_has_a_flight_and_slow_motion_is_remarked():
    times, joints = paths.walk((1.1, 1.1), step=0.35, swing=0.5, lift=0.35, bounce=-0.04, rate=120)
    results = analyse(Movement(times, joints))
    assert {bout.activity for bout in results.bouts} == {"run"}
    assert values(results, "cadence", "speed") == pytest.approx([60 / 0.35, 1.1 / 0.35], rel=0.01)
    assert results.get("flight_time").value == pytest.approx(0.15, abs=0.06)
    assert results.get("double_support") is None and not results.get("cadence").note
    assert "slow motion" in analyse(Movement(4 * times, joints)).get("cadence", activity="run").note


def test_a_run_that_is_joined_in_flight_has_no_toe_off_for_it():
    times, joints = paths.walk((1.1, 1.1), step=0.35, swing=0.5, lift=0.35, bounce=-0.04, rate=120)
    for start in (0.27, 0.29, 0.31):  # the left foot left at 0.2 s, and the right lands at 0.35 s
        events = analyse(Movement(times[times > start], joints[times > start])).events
        assert next(event.side for event in events if event.event == "off") == "right"


def test_a_limp_has_its_side():
    results = analyse(Movement(*paths.walk((0.66, 0.44))))
    assert [results.get("step_length", side).value for side in ("left", "right")] == pytest.approx(
        [0.66, 0.44], abs=0.003
    )
    assert values(results, "step_length_asymmetry", "step_length_variability") == pytest.approx(
        [40, 0], abs=0.7
    )


def test_variability_is_the_spread_of_the_steps():
    times, joints = paths.walk(steps=30)
    warped = times + 0.04 * np.sin(1.3 * times)
    strikes = 0.55 * np.arange(31) + 0.04 * np.sin(1.3 * 0.55 * np.arange(31))
    strides = strikes[2:] - strikes[:-2]
    found = analyse(Movement(warped, joints)).get("stride_time_variability").value
    assert found == pytest.approx(100 * strides.std(ddof=2) / strides.mean(), rel=0.05)


def test_the_cycle_holds_the_knees_bend():
    times, joints = paths.walk(rate=200)
    hip, knee, ankle = (
        joints[:, JOINTS.index(f"left_{name}"), ::2] @ [1, 1j] for name in ("hip", "knee", "ankle")
    )
    bend = np.angle((knee - hip) / (ankle - knee), deg=True)
    results = analyse(Movement(times, joints))
    start = [event.time for event in results.events if event[1:3] == ("left", "strike")][2]
    curve = np.array([point[2:4] for point in results.cycles if point[:2] == ("knee_flexion", "left")])
    assert curve[:, 1] == pytest.approx(np.interp(start + 1.1 * curve[:, 0] / 100, times, bend), abs=0.5)
    assert (
        results.get("peak_knee_flexion", "left").value == pytest.approx(bend.max(), abs=0.5)
        and bend.max() > 40
    )


def test_turns_keep_their_events_and_leave_the_means():
    times, joints = paths.walk()
    radius = 0.9
    joints[..., 0], angles = 0, joints[..., 0] / radius
    bent = (joints[..., 1] - radius) * 1j * np.exp(1j * angles)
    results = analyse(Movement(times, np.stack([bent.real, bent.imag, joints[..., 2]], -1)))
    assert len(steps_in(results)) >= 28 and results.get("steps").value <= 1


def test_standing_splits_a_walk_and_is_no_step():
    times, joints = paths.walk()
    halted = np.interp(clock := np.arange(0, 11, 1 / 60), [0, 3.35, 6.35, 11], [0, 3.35, 3.35, 8])
    results = analyse(Movement(clock, joints[np.searchsorted(times, halted).clip(max=len(times) - 1)]))
    assert len(results.bouts) == 2 and results.get("cadence").value == pytest.approx(60 / 0.55, rel=0.01)


def test_lost_frames_and_pauses_are_not_measured_and_a_blink_is_bridged():
    times, joints = paths.walk()
    joints[(times > 3) & (times < 4.2)] = joints[60:63] = np.nan
    results = analyse(Movement(times + 1000 * (times > 6), joints))
    assert not [event for event in results.events if 3 < event.time < 4.2 or 6 < event.time < 1006]
    assert len(results.bouts) == 3
    assert values(results, "step_time", "step_length") == pytest.approx([0.55, 0.6], rel=0.005)


def test_ankles_serve_where_there_are_no_feet():
    times, joints = paths.walk()
    joints[:, JOINTS.index("left_heel") :] = np.nan
    results = analyse(Movement(times, joints))
    assert results.get("step_length").value == pytest.approx(0.6, rel=0.005)
    assert {point.angle for point in results.cycles} == {"hip_flexion", "knee_flexion"}


def test_what_is_not_a_walk_has_no_steps():
    clock, standing = paths.on_the_spot(np.arange(0, 20, 1 / 30), 0.0)
    swaying = standing + paths.wander(np.random.default_rng(0), standing.shape, 0.01, 30)
    twisting, lunging = standing.copy(), standing.copy()
    twisting[:, JOINTS.index("left_ankle") :, 1] *= 4
    twisting[:, : JOINTS.index("left_knee")] = paths.turned(standing, np.sin(3 * clock))[
        :, : JOINTS.index("left_knee")
    ]
    lunging[:, JOINTS.index("left_ankle") :: 2] += np.outer(1 - np.cos(3 * clock), [0.3, 0, 0])[:, None]
    times, walking = paths.walk()
    others = [
        (clock, swaying),
        (clock, twisting),
        (clock, lunging),
        (times, walking[::-1]),
        (times, walking[..., ::-1]),
    ]
    assert [steps_in(analyse(Movement(*other))) for other in others] == [[]] * len(others)


def test_intervals_hold_the_truth_nine_times_in_ten():
    times, truth = paths.walk(steps=6, rate=30)
    true, held = analyse(Movement(times, truth)), []
    for seed in range(40):
        seen = truth + paths.wander(np.random.default_rng(1000 + seed), truth.shape, 0.005, 30)
        results = analyse(paths.drawn(times, seen, 0.005, seed=seed, count=24))
        rows = [results.get(name) for name in ("cadence", "step_length", "speed", "step_width")]
        held += [row.low <= true.get(row.measure).value <= row.high for row in rows]
    assert 0.8 <= np.mean(held) <= 0.97


def test_many_steps_do_not_average_out_a_track_that_lengthens_every_swing():
    true = analyse(Movement(*paths.walk(steps=30, rate=30)))
    lengthened = paths.walk(steps=30, rate=30, swing=0.49)
    sure, unsure = (analyse(paths.drawn(*lengthened, sd, count=64)) for sd in (0.001, 0.03))
    for name in ("swing_time", "stance"):
        assert unsure.get(name).low < true.get(name).value < unsure.get(name).high
        assert not sure.get(name).low < true.get(name).value < sure.get(name).high
    assert unsure.get("cadence").high - unsure.get("cadence").low < 1


def test_a_low_frame_rate_widens_the_phases_until_they_are_withheld():
    quick, slow = (analyse(paths.drawn(*paths.walk(rate=rate), 0.001, count=64)) for rate in (60, 8))
    assert slow.get("stance").low < quick.get("stance").value < slow.get("stance").high
    assert quick.get("double_support").value and "frames a second" in slow.get("double_support").note


def test_a_guessed_height_widens_lengths_and_not_times_until_they_are_withheld():
    known, guessed, unknown = (analyse(paths.drawn(*paths.walk(), size_sd=sd)) for sd in (0, 0.06, 0.3))

    def width(results, name):
        return results.get(name).high - results.get(name).low

    assert width(guessed, "step_length") == pytest.approx(2 * 1.645 * 0.06 * 0.6, rel=0.3)
    assert width(known, "step_length") < 0.01 and width(guessed, "cadence") < 2 * width(known, "cadence")
    row = unknown.get("step_length")
    assert row[2:5] == (None, None, None) and "give the person's height" in row.note


def test_the_far_legs_bias_is_no_limp():
    times, joints = paths.walk()
    joints[:, JOINTS.index("left_ankle") :: 2, 0] -= 0.015
    assert analyse(paths.drawn(times, joints)).get("step_length_asymmetry").high < 0
    results = analyse(paths.drawn(times, joints, camera=(4, -8, 1)))
    row = results.get("step_length_asymmetry")
    assert row.low < 0 < row.high
    assert (
        "far side" in results.get("knee_range", "left").note and results.get("knee_range", "right").value > 30
    )
    assert {point.side for point in results.cycles} == {"right"}


def test_a_pass_each_way_gives_both_legs_and_a_narrower_asymmetry():
    times, joints = paths.walk()
    back = paths.turned(joints, np.pi) + np.array([8, 0, 0])
    one = analyse(paths.drawn(times, joints, camera=(4, -8, 1)))
    both = analyse(paths.drawn(np.append(times, times + 20), np.vstack([joints, back]), camera=(4, -8, 1)))
    assert {point.side for point in both.cycles} == {"left", "right"}
    assert both.get("step_length_asymmetry").high < one.get("step_length_asymmetry").high / 3
