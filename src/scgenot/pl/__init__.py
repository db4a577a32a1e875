"""Plots of what is stored in an AnnData. Each takes ``ax``, returns the Axes, and writes nothing into the object."""

from scgenot.pl.alignment import alignment
from scgenot.pl.embeddings import ancestors, descendants, embedding, growth, uncertainty
from scgenot.pl.flows import sankey, transitions
from scgenot.pl.genes import changes_by_label, volcano
from scgenot.pl.lineages import drivers, fates, gene_trends
from scgenot.pl.locations import locations
from scgenot.pl.movement import streamlines
from scgenot.pl.page import report
from scgenot.pl.predicted import partners, samples, translation
from scgenot.pl.responses import changes, dose_response, effects
from scgenot.pl.scores import calibration, confusion, reliability, training, tsi
from scgenot.pl.shares import composition
from scgenot.pl.tissue import proportions, tissue

__all__ = [
    "alignment",
    "ancestors",
    "calibration",
    "changes",
    "changes_by_label",
    "composition",
    "confusion",
    "descendants",
    "dose_response",
    "drivers",
    "effects",
    "embedding",
    "fates",
    "gene_trends",
    "growth",
    "locations",
    "partners",
    "proportions",
    "reliability",
    "report",
    "samples",
    "sankey",
    "streamlines",
    "tissue",
    "training",
    "transitions",
    "translation",
    "tsi",
    "uncertainty",
    "volcano",
]
