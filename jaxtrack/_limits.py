"""Sizes that the command needs to know before it has imported the tracker."""

SURVEY_FRAMES = 16
"""How many frames, spread over the clip, the tracker wants for its background."""

SURVEY_PIXELS = 2.3e6
"""The most pixels that are kept of each of them, which is a little more than 1920 × 1080."""
