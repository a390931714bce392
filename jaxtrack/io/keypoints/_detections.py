"""Everyone whom a detector saw, as our joints, whichever tool wrote the file."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxtrack._errors import InputError
from jaxtrack.body import JOINTS
from jaxtrack.io.keypoints._hdf5 import read_hdf5
from jaxtrack.io.keypoints._joint_names import is_person, joint_index, not_a_person, renamed, with_sides
from jaxtrack.io.keypoints._json import read_json_file, read_json_folder
from jaxtrack.io.keypoints._layouts import FEWEST_POINTS, layout_names
from jaxtrack.io.keypoints._listing import FORMATS, Key, Listing, image_stem, number_in
from jaxtrack.io.keypoints._tables import is_yolo_labels, read_keypoint_table, read_sports2d, read_yolo_labels

LAST_FRAME = 10_000_000
_MOST_PEOPLE = 500  # in one frame
_JSON, _HDF5 = (".json", ".jsonl", ".ndjson"), (".h5", ".hdf5", ".slp")
_LARGEST_SHARE = 2.0  # of the image's side; MediaPipe goes past 1 for joints that are out of view


@dataclass
class Detections:
    """For each frame number, each person's (u, v, confidence) in the order of `JOINTS`.

    Attributes:
        individuals: the file's names for its people. Each frame then lists them in that order, with zeros
            for one who is absent, and may stop after the last who is present.
        images: for each frame, the name of its image without the suffix, where the file gives one.
        unnumbered: why those names give no frame numbers, if so. The frames are then only counted off.
        normalised: whether u and v are shares of the image's width and height, and not pixels.
        size: the width and height of the images, if the file says.
        frame_rate: frames per second, if the file says.
        notes: what was assumed in reading it.
        lines: for a table, a line on which each frame stands.
        depths: the joints' distances behind the hips, by frame and place in its list, where they are known.
        settled: it is a run's own table, so its frames, pixels and identities are taken as they stand.
    """

    path: Path
    frames: dict[int, list[np.ndarray]] = field(default_factory=dict)
    individuals: tuple[str, ...] = ()
    images: dict[int, str] = field(default_factory=dict)
    unnumbered: str | None = None
    normalised: bool = False
    size: tuple[int, int] | None = None
    frame_rate: float | None = None
    notes: list[str] = field(default_factory=list)
    lines: dict[int, int] = field(default_factory=dict)
    depths: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)
    settled: bool = False

    @property
    def points(self) -> np.ndarray:
        """(sightings, joints, 3): everyone in every frame."""
        return np.array([person for people in self.frames.values() for person in people]).reshape(
            -1, len(JOINTS), 3
        )

    def in_pixels(self, size: tuple[int, int]) -> "Detections":
        """The same, with any shares of an image of this size turned into pixels."""
        if not self.normalised:
            return self
        factors = np.array([*size, 1], np.float32)
        frames = {frame: [person * factors for person in people] for frame, people in self.frames.items()}
        return dataclasses.replace(self, frames=frames, normalised=False, size=size)

    def numbered(self) -> "Detections":
        """The same, unless its frames have no numbers."""
        if self.unnumbered:
            raise InputError(f"{self.path}: {self.unnumbered}")
        return self


def _listing(path: Path) -> Listing:
    suffix = path.suffix.lower()
    if path.is_dir():
        files = sorted(file for file in path.iterdir() if not file.name.startswith("."))
        if found := [file for file in files if file.suffix.lower() == ".json"]:
            return read_json_folder(path, found)
        if found := [file for file in files if file.suffix.lower() == ".txt" and file.stem != "classes"]:
            return read_yolo_labels(path, found)
        if (path / "labels").is_dir():
            return _listing(path / "labels")
        raise InputError(f"{path}: holds no keypoints in JSON or text files; {FORMATS}")
    if suffix in (".pickle", ".pkl", ".pt", ".npy", ".npz", ".mat") and path.exists():
        raise InputError(f"{path}: {suffix} files are not opened; {FORMATS}")
    if suffix in _JSON:
        return read_json_file(path)
    if suffix in _HDF5 and path.exists():
        return read_hdf5(path)
    if suffix == ".trc":
        return read_sports2d(path)
    if suffix == ".txt" and is_yolo_labels(path):
        return read_yolo_labels(path, [path])
    return read_keypoint_table(path)


def _cleaned(points: np.ndarray) -> np.ndarray:
    """Detectors write (0, 0) or (-1, -1) for a point they missed, and COCO's flag for "visible" is 2."""
    missed = (points[..., :2] == 0).all(-1) | (points[..., :2] == -1).all(-1)
    seen = (np.abs(points) < 1e12).all(-1) & (points[..., 2] > 0) & ~missed
    return np.where(seen[..., None], np.minimum(points, [np.inf, np.inf, 1]), 0).astype(np.float32)


def _is_normalised(path: Path, points: np.ndarray) -> bool:
    seen = points[points[..., 2] > 0]
    sure = seen[seen[:, 2] >= np.median(seen[:, 2]), :2]
    if np.quantile(np.abs(sure), 0.9) > _LARGEST_SHARE:
        return False
    if (sure < 0).mean(axis=0).max() > 0.25:
        raise InputError(
            f"{path}: its points lie around zero, like MediaPipe's world landmarks in metres; they must be "
            "pixels, or shares of the image from 0 to 1"
        )
    return True


def _point_names(
    listing: Listing,
    points: np.ndarray,
    layout: str | Sequence[str] | None,
    renaming: Mapping[str, str] | None,
    found: Detections,
) -> list[str]:
    path, count = listing.path, points.shape[1]
    own = listing.names or [str(index) for index in range(count)]
    if len(own) != count:
        raise InputError(f"{path}: names {len(own)} keypoints, but a person has {count}")
    names = with_sides(path, renamed(own, renaming), points, found.notes)
    if is_person([joint_index(name) for name in names]):
        return names
    numbers = {column: number for column, name in enumerate(own) if (number := number_in(name)) is not None}
    counted = len(numbers) >= FEWEST_POINTS and sorted(numbers.values()) in (
        list(range(n, n + len(numbers))) for n in (0, 1)
    )
    if layout is None and listing.names and not counted:
        raise not_a_person(path, own)
    order = sorted(numbers, key=numbers.__getitem__) if counted else list(range(count))
    by_column = dict(
        zip(order, layout_names(path, points[:, order], layout, found.normalised, found.notes), strict=True)
    )
    return renamed([by_column.get(column, "-") for column in range(count)], renaming)


def _in_joint_order(path: Path, points: np.ndarray, names: Sequence[str]) -> np.ndarray:
    ordered = np.zeros((len(points), len(JOINTS), 3), np.float32)
    for column, name in enumerate(names):
        if (index := joint_index(name)) is not None:
            seen = points[:, column, 2] > 0
            if ordered[seen, index].any():
                raise InputError(
                    f"{path}: two of its points are {JOINTS[index]}; leave one out with --names {name}=none"
                )
            ordered[seen, index] = points[seen, column]
    return ordered


def _frame_numbers(listing: Listing, found: Detections) -> dict[Key, int]:
    """Each key's frame. Names go into `found`, for pairing with images."""
    keys = list(dict.fromkeys([*listing.empty, *listing.keys]))
    own = {key: key if isinstance(key, int) else number_in(key) for key in keys}
    numbers = {key: number - listing.first_number for key, number in own.items() if number is not None}
    if twice := [number for number, count in Counter(numbers.values()).items() if count > 1]:
        found.unnumbered = f"two of its images or files are frame {twice[0]}; keep one video's in one place"
    elif len(numbers) < len(keys):
        found.unnumbered = f"the name {next(k for k in keys if k not in numbers)!s:.40} holds no frame number"
    elif not 0 <= min(numbers.values()) <= max(numbers.values()) <= LAST_FRAME:
        beyond = max(numbers.values(), key=lambda number: (number < 0, number))
        where = f" on line {listing.lines[beyond]}" if beyond in listing.lines else ""
        found.unnumbered = f"has frame number {beyond}{where}, and the limits are 0 and {LAST_FRAME}"
    if found.unnumbered:
        numbers = {key: index for index, key in enumerate(keys)}
    found.images = {numbers[key]: image_stem(key) for key in keys if isinstance(key, str)}
    found.lines = {numbers[key]: line for key, line in listing.lines.items() if key in numbers}
    return numbers


def is_keypoint_source(path: Path) -> bool:
    """Whether the name, or a folder's content, is that of keypoints and not of a video."""
    with suppress(OSError):
        suffixes = [file.suffix.lower() for file in path.iterdir()]
        return sum(suffix in (".json", ".txt") for suffix in suffixes) > len(suffixes) / 2
    return path.suffix.lower() in (".csv", ".tsv", ".txt", ".trc", *_JSON, *_HDF5)


def read_detections(
    path: Path, layout: str | Sequence[str] | None = None, names: Mapping[str, str] | None = None
) -> Detections:
    """Read any of the formats, told apart by the suffix and the content; see `read_keypoints`."""
    try:
        listing = _listing(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    points = _cleaned(np.array(listing.points) if listing.points else np.zeros((0, 0, 3)))
    if not points.any():
        raise InputError(f"{path}: holds no keypoints of a person")
    found = Detections(path, normalised=_is_normalised(path, points), frame_rate=listing.frame_rate)
    found.size = listing.size if listing.size and min(listing.size) > 0 else None
    point_names = _point_names(listing, points, layout, names, found)
    if not is_person([joint_index(name) for name in point_names]):
        raise not_a_person(path, point_names)
    if not (points := _in_joint_order(path, points, point_names)).any():
        raise InputError(f"{path}: holds no keypoints of a person")

    numbers = _frame_numbers(listing, found)
    found.frames = {number: [] for number in sorted(numbers.values())}
    owners = dict.fromkeys(
        owner for owner, person in zip(listing.owners, points, strict=True) if owner and person.any()
    )
    found.individuals = tuple(owners) if len(owners) <= _MOST_PEOPLE else ()
    slots, nobody = {name: slot for slot, name in enumerate(found.individuals)}, np.zeros_like(points[0])
    for key, person, owner in zip(listing.keys, points, listing.owners, strict=True):
        people = found.frames[numbers[key]]
        if owner in slots:
            people += [nobody] * (slots[owner] + 1 - len(people))
        if owner in slots and people[slots[owner]] is nobody:
            people[slots[owner]] = person
        elif person.any() or not owner:
            people += [nobody] * (len(slots) - len(people)) + [person]
        if len(people) > _MOST_PEOPLE + len(slots):
            raise InputError(f"{path}: frame {numbers[key]} has more than {_MOST_PEOPLE} people")
    found.settled = listing.depths is not None
    if listing.depths is not None and np.any(listing.depths):
        order = np.zeros(len(JOINTS), int)  # --names may have moved them
        for column, name in enumerate(point_names):
            if (index := joint_index(name)) is not None:
                order[index] = column
        for key, depths, owner in zip(listing.keys, listing.depths, listing.owners, strict=True):
            found.depths[numbers[key], slots.get(owner, -1)] = depths[order]
    return found
