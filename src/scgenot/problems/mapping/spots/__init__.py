"""Slides whose spots are mixtures of cells: telling them from single cells, and their proportions of types."""
