"""Motion capture files."""

from jaxtrack.io.mocap._capture import TO_Z_UP, metres_per

__all__ = ["TO_Z_UP", "metres_per"]
