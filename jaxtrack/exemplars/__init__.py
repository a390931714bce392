"""Poses by look-up among rendered exemplars (Taycher et al., 2005), and the automatic start built on them."""

from jaxtrack.exemplars._crop import crop_person
from jaxtrack.exemplars._database import Database
from jaxtrack.exemplars._embedding import Embedding, hamming
from jaxtrack.exemplars._find import find_person
from jaxtrack.exemplars._histograms import edge_histograms
from jaxtrack.exemplars._render import render
from jaxtrack.exemplars._statistics import median_interval, sign_test
from jaxtrack.exemplars._tracking import exemplar_filter
from jaxtrack.exemplars._transition import fit_transition

__all__ = [
    "Database",
    "Embedding",
    "crop_person",
    "edge_histograms",
    "exemplar_filter",
    "find_person",
    "fit_transition",
    "hamming",
    "median_interval",
    "render",
    "sign_test",
]
