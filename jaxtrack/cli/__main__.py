"""`python -m jaxtrack.cli`."""

from jaxtrack.cli._main import script

script()
