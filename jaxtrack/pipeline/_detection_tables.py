"""The detections as tables in the output folder. One that the user has changed is never destroyed."""

import re
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from jaxtrack._errors import InputError
from jaxtrack._writing import replacing, set_aside
from jaxtrack.io.keypoints import OTHER, SUBJECT, Keypoints, own_table_lines
from jaxtrack.io.runs import read_description
from jaxtrack.pipeline._inputs import Inputs

ENTRY = "detection_tables"  # of run.json: each table's name, and its checksum as it was written


def detection_tables(inputs: Inputs, found: list[dict[int, Keypoints]]) -> dict[str, bytes]:
    """Each view's, by a name that pairs it with its video. `found` has everyone in each video."""
    tables, stems = {}, [re.sub(r"[^\w-]", "_", Path(video.name).stem) for video in inputs.videos]
    if len({stem.lower() for stem in stems}) < len(stems):
        stems = [f"{view + 1:02}" for view in range(len(stems))]
    for view, (own, times) in enumerate(zip(inputs.uncorrected, inputs.own_times, strict=True)):
        people = {SUBJECT: own} | {f"{OTHER}{i}": one for i, one in found[view].items() if one is not own}
        lines = own_table_lines({name: (p.frames, p.points, p.depths) for name, p in people.items()}, times)
        tables[f"detections_{stems[view]}.csv" if len(stems) > 1 else "detections.csv"] = "".join(
            lines
        ).encode()
    return tables


def checksums_of(tables: Mapping[str, bytes]) -> dict[str, int]:
    """What run.json records of them."""
    return {name: zlib.crc32(content) for name, content in tables.items()}


def replace_tables(folder: Path, tables: Mapping[str, bytes], given: Collection[str]) -> list[str]:
    """Put these in place of the earlier run's, while its description is still there. Returns notes.

    `given` has the resolved paths of the new run's inputs, which stay as they are.
    """
    written, notes = {}, []
    with suppress(InputError):
        written = read_description(folder).get(ENTRY, {})
    for name in dict.fromkeys([*written, *tables]):
        if not (path := folder / name).is_file() or str(path.resolve()) in given:
            continue
        if (content := path.read_bytes()) == tables.get(name) or zlib.crc32(content) == written.get(name):
            path.unlink()
        elif name in tables:
            notes.append(
                f"{path} was not as the detector wrote it, so it is kept as {set_aside(path).name}. This run "
                "does not use it; to do so, give it as --keypoints."
            )
    for name, content in tables.items():
        if not (folder / name).exists():
            with replacing(folder / name) as partial:
                partial.write_bytes(content)
    return notes
