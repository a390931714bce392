"""Stored runs, and their export."""

from jaxtrack.io.runs._checkpoint import Checkpoint, plain_leaves, read_checkpoint, write_checkpoint
from jaxtrack.io.runs._export import EXPORTED_FILES, EXPORTS
from jaxtrack.io.runs._record import (
    CHECKPOINT,
    DESCRIPTION,
    ESTIMATES,
    OVERLAY,
    describe_body,
    describe_camera,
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
    "ESTIMATES",
    "EXPORTED_FILES",
    "EXPORTS",
    "OVERLAY",
    "TABLES",
    "Checkpoint",
    "Run",
    "describe_body",
    "describe_camera",
    "headers",
    "load",
    "plain_leaves",
    "project",
    "read_checkpoint",
    "read_description",
    "record_type",
    "rows",
    "to_records",
    "write_checkpoint",
    "write_description",
]
