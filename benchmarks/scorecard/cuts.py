"""Changing a sample's composition."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData


@dataclass(frozen=True)
class Cut:
    """The share that is left of the cell types that match `types`: `before` in the source, `after` in the target."""

    types: str = ""
    before: float = 1.0
    after: float = 1.0

    def hits(self, cells: AnnData) -> np.ndarray:
        """Which cells are of those types."""
        return cells.obs["cell_type"].astype(str).str.fullmatch(self.types).to_numpy(bool)

    def keep(self, cells: AnnData, share: float | np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Which cells stay."""
        return ~self.hits(cells) | (rng.random(cells.n_obs) < share)
