"""A mapping's options."""

from dataclasses import dataclass
from typing import Literal

from scgenot.problems.translation.options import TranslationParams

Resolution = Literal["auto", "cells", "spots"]


@dataclass(frozen=True, kw_only=True)
class MappingSetup:
    """The options of :meth:`~scgenot.MappingProblem.prepare` that a translation lacks."""

    slide_key: str | None = None
    spatial_key: str = "spatial"
    resolution: Resolution = "auto"
    slide_layer: str | None = None
    reference_layer: str | None = None


@dataclass(frozen=True, kw_only=True)
class MappingParams(MappingSetup, TranslationParams):
    """All options as they were resolved, and what ``params`` says of the data."""
