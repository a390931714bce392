import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxtrack as jt
from jaxtrack.body import Body
from jaxtrack.cli import main
from jaxtrack.exemplars import Database, exemplar_filter, fit_transition
from jaxtrack.exemplars._batches import in_batches
from jaxtrack.exemplars._poses import joints_of, pose_points

VIEWS = 12


@pytest.fixture(scope="module")
def database():
    """Raising the left arm and the right knee, with a long pause before it."""
    dofs, poses = Body.human().dofs, np.zeros((60, 32))
    for name in ("left_shoulder_abduction", "right_hip_flexion", "right_knee_flexion"):
        poses[50:, dofs.index(name)] = np.linspace(0.2, 1.8, 10)
    return Database.build(poses, views=VIEWS, neighbours=60)


def test_a_pause_is_one_posture_and_the_rest_are_mirrored(database):
    assert len(database) == VIEWS * (1 + 2 * 10)


def test_turned_joints_and_neighbours_equal_direct_computation(database):
    joints = in_batches(joints_of, np.asarray(database.poses))
    np.testing.assert_allclose(database.joints, joints, atol=1e-5)
    points = joints[:, 5:17].reshape(len(joints), -1)
    distances = cdist(points, points) / np.sqrt(12)
    ordered = np.sort(distances, axis=1)
    np.testing.assert_allclose(
        np.take_along_axis(distances, database.neighbours, 1), ordered[:, :60], atol=1e-5
    )
    np.testing.assert_allclose(database.radii, np.median(ordered[:, 1:51], axis=1), atol=1e-5)


def test_nearest_orders_by_hamming_distance(database):
    codes = np.asarray(database.codes)
    distances = np.bitwise_count(codes ^ codes[100]).sum(axis=1)
    np.testing.assert_array_equal(distances[database.nearest(codes[100], 20)], np.sort(distances)[:20])


def test_the_filter_follows_a_turn_through_noisy_codes(database):
    rows = VIEWS * 8 + np.arange(VIEWS)
    flips = np.packbits(np.random.default_rng(0).random((VIEWS, 2048)) < 0.05, axis=1).view(np.uint32)
    grid = exemplar_filter(database, code_sd=0.01, active=4)
    result = jt.run(grid, jax.random.key(0), np.asarray(database.codes)[rows] ^ flips, save=True)
    assert result.health.ok
    np.testing.assert_array_equal(jt.grid_viterbi(grid, result.saved), rows)


def test_a_fitted_transition_recovers_the_one_that_made_the_motion(database):
    random, points, rows = np.random.default_rng(0), pose_points(np.asarray(database.joints)), [100]
    for _ in range(1500):
        listed = np.asarray(database.neighbours)[rows[-1]]
        odds = np.exp(-0.5 * np.sum((points[listed] - points[rows[-1]]) ** 2, axis=1) / 0.05**2)
        beyond = np.setdiff1d(np.arange(len(points)), listed)
        rows.append(
            random.choice(beyond) if random.random() < 0.1 else random.choice(listed, p=odds / odds.sum())
        )
    motion_sd, reentry = fit_transition(database, [np.asarray(database.poses)[rows]])
    assert motion_sd == pytest.approx(0.05, rel=0.06) and reentry == pytest.approx(0.1, abs=0.025)
    with pytest.raises(jt.InputError, match="at least two"):
        fit_transition(database, [np.zeros((1, 32))])


def test_a_file_gives_back_the_same_database(database, tmp_path):
    database.save(tmp_path / "exemplars")
    loaded = Database.load(tmp_path / "exemplars")
    assert loaded.views == VIEWS
    jax.tree.map(np.testing.assert_array_equal, loaded, database)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("format_version", lambda version: version + 1, "newer"),
        ("nearby", lambda rows: rows + 1000, "out of range"),
        ("codes", lambda codes: codes[:-1], "codes must be"),
        ("postures", lambda poses: poses * np.nan, "postures must be"),
    ],
)
def test_a_damaged_file_is_refused(database, tmp_path, name, change, message):
    database.save(path := tmp_path / "exemplars.npz")
    with np.load(path) as content:
        arrays = dict(content)
    np.savez(path, **arrays | {name: change(arrays[name])})
    with pytest.raises(jt.InputError, match=message):
        Database.load(path)


@pytest.mark.parametrize("setting", [{"views": 0}, {"spacing": -1.0}, {"elevation": 6.0}, {"views": 10**9}])
def test_bad_settings(setting):
    with pytest.raises(jt.InputError, match=next(iter(setting))):
        Database.build(np.zeros((1, 32)), **setting)


def test_the_command_builds_once(data, tmp_path, capsys):
    out = tmp_path / "walk.npz"
    words = ["exemplars", str(data / "cmu/asf_amc/02_01.amc"), "--out", str(out), "--views", "4"]
    assert main(words) == 0
    assert "rendering" in capsys.readouterr().err
    database, written = Database.load(out), out.stat().st_mtime_ns
    assert database.views == 4
    assert len(database) > 4 * 10

    assert main(words) == 0
    assert "up to date" in capsys.readouterr().out
    assert main([*words, "--elevation", "20"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert out.stat().st_mtime_ns == written
