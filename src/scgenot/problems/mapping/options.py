"""A mapping's options."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from scgenot.constants.translation import SMALL_NETWORK
from scgenot.pp.matrix import Matrix
from scgenot.pp.modality import one_assay
from scgenot.problems.translation.options import TranslationParams, TranslationSetup

Resolution = Literal["auto", "cells", "spots"]


@dataclass(frozen=True, kw_only=True)
class MappingSetup(TranslationSetup):
    """The options of :meth:`~scgenot.MappingProblem.prepare`, with the slide as source and the reference as target."""

    slide_key: str | None = None
    spatial_key: str = "spatial"
    resolution: Resolution = "auto"
    slide_layer: str | None = None
    reference_layer: str | None = None

    def choose_assays(self, source: Matrix | None, target: Matrix | None) -> tuple[Matrix | None, Matrix | None]:
        """Both sides' genes, without antibodies or control probes."""
        assert source is not None and target is not None
        return one_assay(source, ("genes",)), one_assay(target, ("genes",))

    def usual_network(self, x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
        """The small network at any size. A large slide has more cells, but they are of the same few kinds."""
        return dict(SMALL_NETWORK)


@dataclass(frozen=True, kw_only=True)
class MappingParams(MappingSetup, TranslationParams):
    """All options as they were resolved, and what ``params`` says of the data."""
