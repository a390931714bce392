"""Stored runs, and their export."""

from jaxtrack.io.runs._checkpoint import Checkpoint, plain_leaves, read_checkpoint, write_checkpoint
from jaxtrack.io.runs._export import EXPORTED_FILES, EXPORTS
from jaxtrack.io.runs._followed import FOLLOWED, Followed, read_followed, write_followed
from jaxtrack.io.runs._measures import MEASURE_FILES, MEASURES, csv_text, read_results, write_results
from jaxtrack.io.runs._movement import FEWEST_DRAWS, movement
from jaxtrack.io.runs._people import load_people, people_folders, person_folder
from jaxtrack.io.runs._record import (
    CHECKPOINT,
    DESCRIPTION,
    DETAILS,
    ESTIMATES,
    OVERLAY,
    describe_body,
    describe_camera,
    describe_pairing,
    details_type,
    plain_details,
    read_description,
    record_type,
    to_records,
    write_description,
)
from jaxtrack.io.runs._run import Run, load
from jaxtrack.io.runs._tables import TABLES, headers, project, rows

__all__ = [
    "CHECKPOINT",
    "DESCRIPTION",
    "DETAILS",
    "ESTIMATES",
    "EXPORTED_FILES",
    "EXPORTS",
    "FEWEST_DRAWS",
    "FOLLOWED",
    "MEASURES",
    "MEASURE_FILES",
    "OVERLAY",
    "TABLES",
    "Checkpoint",
    "Followed",
    "Run",
    "csv_text",
    "describe_body",
    "describe_camera",
    "describe_pairing",
    "details_type",
    "headers",
    "load",
    "load_people",
    "movement",
    "people_folders",
    "person_folder",
    "plain_details",
    "plain_leaves",
    "project",
    "read_checkpoint",
    "read_description",
    "read_followed",
    "read_results",
    "record_type",
    "rows",
    "to_records",
    "write_checkpoint",
    "write_description",
    "write_followed",
    "write_results",
]
