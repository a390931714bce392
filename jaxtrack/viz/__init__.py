"""Pictures: overlays, plots, the report, and marking joints by clicking.

Names load on first use, so that drawing a video's overlay does not import Matplotlib.
"""

from typing import TYPE_CHECKING

from jaxtrack._lazy import lazy_names

if TYPE_CHECKING:
    from jaxtrack.viz._band import plot_band as plot_band
    from jaxtrack.viz._corrector import Corrector as Corrector
    from jaxtrack.viz._diagnostics import plot_chains as plot_chains
    from jaxtrack.viz._diagnostics import plot_diagnostics as plot_diagnostics
    from jaxtrack.viz._diagnostics import plot_likelihood as plot_likelihood
    from jaxtrack.viz._marker import Marker as Marker
    from jaxtrack.viz._plots import plot_angles as plot_angles
    from jaxtrack.viz._plots import plot_overlay as plot_overlay
    from jaxtrack.viz._plots import plot_skeleton as plot_skeleton
    from jaxtrack.viz.report import write_report as write_report

_MODULES = {
    "Corrector": "._corrector",
    "Marker": "._marker",
    "plot_angles": "._plots",
    "plot_band": "._band",
    "plot_chains": "._diagnostics",
    "plot_diagnostics": "._diagnostics",
    "plot_likelihood": "._diagnostics",
    "plot_overlay": "._plots",
    "plot_skeleton": "._plots",
    "write_report": ".report",
}
__all__ = sorted(_MODULES)
__getattr__, __dir__ = lazy_names(__name__, _MODULES)
