"""Checking a device against the CPU. It needs no data, no network, no video library and no detector."""

from jaxtrack._check._cases import CASES
from jaxtrack._check._compare import Row, compared, device_name

__all__ = ["CASES", "Row", "compared", "device_name"]
