"""Slides: mapping cells onto them, and aligning them."""
