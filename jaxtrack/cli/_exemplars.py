"""`jaxtrack exemplars`."""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path

from jaxtrack import InputError, __version__

_FRAME_RATE = 30  # postures a second that are taken from a recording


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("files", metavar="MOTION", nargs="+", type=Path, help="BVH, AMC, TRC or C3D files with named joints")
    add("--out", metavar="FILE", required=True, type=Path, help="the database to write")
    add("--scale", metavar="METRES", type=float, help="metres in one of the files' units; BVH needs it")
    add("--up", metavar="AXIS", help="the files' upward axis, if it is not their format's usual one")
    add("--views", metavar="N", type=int, default=24, help="headings of each posture (default: 24)")
    add(
        "--elevation", metavar="DEGREES", type=float, default=6.0, help="camera's downward angle (default: 6)"
    )
    add("--spacing", metavar="METRES", type=float, default=0.03, help="between postures (default: 0.03)")
    add("--neighbours", metavar="N", type=int, default=256, help="successors of an exemplar (default: 256)")
    add("--embedding", metavar="FILE", type=Path, help="a saved Embedding (default: the shipped one)")
    add("--overwrite", action="store_true", help="replace FILE, even if it is up to date")


def run(arguments: Namespace) -> None:
    import hashlib

    import numpy as np
    from tqdm.auto import tqdm

    from jaxtrack._writing import creating
    from jaxtrack.body import match_joints, retarget
    from jaxtrack.exemplars import Database, Embedding
    from jaxtrack.io import read_motion

    settings = {name: getattr(arguments, name) for name in ("views", "spacing", "neighbours")}
    settings["elevation"] = math.radians(arguments.elevation)
    Database.check_settings(**settings)
    embedding = Embedding.load(arguments.embedding)
    recordings = []
    for path in arguments.files:
        capture = read_motion(path, scale=arguments.scale, up=arguments.up)
        stride = max(1, round(capture.frame_rate / _FRAME_RATE))
        try:
            joints = match_joints(capture.names, capture.positions[::stride])
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        # Frames in which a marker has dropped out are left out; a joint that is never there stays unknown.
        known = np.isfinite(joints).all(axis=2)
        recordings.append(joints[known.sum(axis=1) == known.sum(axis=1).max()])

    digest = hashlib.sha256(repr((__version__, settings)).encode())
    for array in (embedding.bins, embedding.thresholds, *recordings):
        digest.update(np.asarray(array).tobytes())
    if not arguments.overwrite and Database.stored_source(arguments.out) == digest.hexdigest():
        print(f"{arguments.out} is up to date")
        return

    with creating(arguments.out, arguments.overwrite) as partial:
        partial.touch()  # a folder that cannot be written to fails now, and not after the rendering
        poses = []
        for path, joints in zip(arguments.files, tqdm(recordings, "retargeting", unit=" files"), strict=True):
            try:
                poses.append(retarget(joints)[1])
            except InputError as error:
                raise InputError(f"{path}: {error}") from error
        database = Database.build(np.concatenate(poses), **settings, embedding=embedding, progress=True)
        database.save(partial, source=digest.hexdigest())
    print(f"Wrote {arguments.out}: {database!r}")
