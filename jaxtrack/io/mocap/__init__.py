"""Motion capture files."""

from jaxtrack.io.mocap._capture import TO_Z_UP

__all__ = ["TO_Z_UP"]
