"""JAX's persistent cache, so that only the first run pays for compiling."""

import os
import stat
import sys
from pathlib import Path

_FOLDER, _ENABLED = "JAX_COMPILATION_CACHE_DIR", "JAX_ENABLE_COMPILATION_CACHE"


def _user_cache() -> Path:
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _is_private(folder: Path) -> bool:
    """Whether only this user can write there. Windows keeps its permissions elsewhere, and is not asked."""
    if sys.platform == "win32":
        return True
    found = folder.stat()
    return found.st_uid == os.getuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def use_compile_cache() -> None:
    """Set the variables that JAX reads when it is imported. It runs the machine code that it finds there."""
    if "://" in (chosen := os.environ.get(_FOLDER, "")) or (_FOLDER in os.environ and not chosen):
        return  # a bucket, which has its own permissions; or no cache at all
    try:
        folder = Path(chosen) if chosen else _user_cache() / "jaxtrack"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not chosen:
            folder.chmod(0o700)  # The detector's weights may have come first.
        if _is_private(folder):
            os.environ[_FOLDER] = chosen or str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
            return
        print(f"jaxtrack: others can write to {folder}, so it is not used as a cache.", file=sys.stderr)
    except (OSError, RuntimeError):
        pass  # Without a folder to write to, every run compiles.
    os.environ[_ENABLED] = "false"


def use_trace_store() -> None:
    """Keep traced programs beside the compiled ones. It imports JAX, so call `use_compile_cache` first."""
    folder = os.environ.get(_FOLDER, "")
    if folder and "://" not in folder and os.environ.get(_ENABLED, "").lower() not in ("0", "false"):
        from jaxtrack._numerics.compile import keep_traces

        keep_traces(Path(folder) / "traces")
