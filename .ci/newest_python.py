"""Print the path of the newest released CPython on PATH or among pyenv's versions."""

import os
import re
import subprocess
import sys
from pathlib import Path

_REPORT = "import ensurepip, sys; v = sys.version_info; assert v[3] == 'final'; print(*v[:3])"


def _version(python: Path) -> list[int]:
    try:
        return [
            int(part) for part in subprocess.run([python, "-c", _REPORT], capture_output=True).stdout.split()
        ]
    except OSError:
        return []


pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/3.*/bin")]
found = [
    path
    for folder in folders
    for path in folder.glob("python3.*")
    if re.fullmatch(r"python3\.\d\d", path.name)
]
print(max([Path(sys.executable), *found], key=_version))
