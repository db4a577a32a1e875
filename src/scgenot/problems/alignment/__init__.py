"""Aligning slides: their poses, their warps, and the partners of their spots."""
