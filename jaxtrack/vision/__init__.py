"""Cameras, image sampling, steerable filters and edge statistics."""

from jaxtrack.vision._camera import Camera

__all__ = ["Camera"]
