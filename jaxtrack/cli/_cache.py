"""JAX's persistent cache, so that only the first run pays for compiling."""

import os
import sys
from pathlib import Path


def _user_cache() -> Path:
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def use_compile_cache() -> None:
    """Set the variables that JAX reads when it is imported, unless the user has."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = _user_cache() / "jaxtrack"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # without a home to write to, every run compiles
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def use_trace_store() -> None:
    """Keep traced programs beside the compiled ones. It imports JAX, so call `use_compile_cache` first."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    if (
        folder
        and "://" not in folder
        and os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() not in ("0", "false")
    ):
        from jaxtrack._numerics.compile import keep_traces

        keep_traces(Path(folder) / "traces")
