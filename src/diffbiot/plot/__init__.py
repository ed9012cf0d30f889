"""Figures and the report. Each figure is a matplotlib `Figure` that pyplot knows nothing of.

Drawing needs values, so nothing here can be differentiated or traced.
"""

from diffbiot.plot.cell_views import cell, pores_before_after, structure
from diffbiot.plot.directions import directional
from diffbiot.plot.gradcheck import gradient_check
from diffbiot.plot.histograms import histogram
from diffbiot.plot.history import convergence
from diffbiot.plot.part_views import part
from diffbiot.plot.report import report_html
from diffbiot.plot.representative import subvolumes

__all__ = [
    "cell",
    "convergence",
    "directional",
    "gradient_check",
    "histogram",
    "part",
    "pores_before_after",
    "report_html",
    "structure",
    "subvolumes",
]
