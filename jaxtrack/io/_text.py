"""Text as people save it: the one place that decodes files and parses JSON."""

import codecs
import json
from pathlib import Path
from typing import Any

from jaxtrack._errors import InputError

LARGEST_FILE = 2**30  # bytes

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, largest: int = LARGEST_FILE) -> bytes:
    """The content of a file that exists, is not empty and has at most `largest` bytes."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder, not a file")
        size = path.stat().st_size
        if size <= largest:
            with path.open("rb") as file:
                content = file.read(size or largest + 1)  # a pipe has no size
            size = len(content)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    if size > largest:
        raise InputError(f"{path}: is larger than {largest // 2**20} MB, the limit for this kind of file")
    if not size:
        raise InputError(f"{path}: is empty")
    return content


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:200]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) // 4:
        return "utf-16-be"
    return "utf-8"


def read_text(path: Path, largest: int = LARGEST_FILE) -> str:
    """The text of a file in any Unicode encoding or a code page, with lines ending in a line feed."""
    content = read_bytes(path, largest)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF")):
        raise InputError(f"{path}: is a workbook, archive or HDF5 file, not text; save the table as CSV")
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path}: is not text, or is damaged ({error})") from error
        # Numbers and keywords are the same in every code page; only a free name can come out wrong.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_json(path: Path, largest: int = LARGEST_FILE) -> Any:
    """The value in a JSON file."""
    text = read_text(path, largest)
    try:
        return json.loads(text)
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: is not valid JSON ({error})") from error
