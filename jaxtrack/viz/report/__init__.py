"""`report.html`: a run on one page that needs no network."""

from jaxtrack.viz.report._page import REPORT, REPORTS, write_report

__all__ = ["REPORT", "REPORTS", "write_report"]
