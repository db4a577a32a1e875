"""Plots of what is stored in an AnnData. Each takes ``ax`` and returns the Axes."""

from scgenot.pl.embeddings import translation

__all__ = ["translation"]
