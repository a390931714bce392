"""A folder with a run for each person."""

from pathlib import Path

from jaxtrack.io.runs._record import DESCRIPTION
from jaxtrack.io.runs._run import Run, load

_PREFIX = "person_"


def person_folder(folder: Path, number: int) -> Path:
    """Where that person's run is."""
    return folder / f"{_PREFIX}{number}"


def people_folders(folder: Path) -> dict[int, Path]:
    """The subfolders that are named so, by number."""
    numbers = {path.name[len(_PREFIX) :]: path for path in folder.glob(f"{_PREFIX}*")}
    return dict(sorted((int(number), path) for number, path in numbers.items() if number.isdecimal()))


def load_people(folder: Path) -> dict[str, Run]:
    """Each person's run by its subfolder's name; or the folder's own run, with no name."""
    found = [path for path in people_folders(folder).values() if (path / DESCRIPTION).exists()]
    if not found or (folder / DESCRIPTION).exists():
        return {"": load(folder)}
    return {path.name: load(path) for path in found}
