"""Print the path of the "newest" or "oldest" supported CPython on PATH or among pyenv's versions."""

import os
import re
import subprocess
import sys
from pathlib import Path

_LEAST = [3, 11]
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
versions = {path: _version(path) for path in [Path(sys.executable), *found]}
choose = {"newest": max, "oldest": min}[sys.argv[1]]
print(choose((path for path in versions if versions[path] >= _LEAST), key=versions.__getitem__))
