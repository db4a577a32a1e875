"""What ``locate`` returns: each cell's distribution of places."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import rel_entr

from scgenot._labels import as_labels
from scgenot._messages import not_found, progress
from scgenot._validation import as_points, require_memory
from scgenot.constants import places as constants
from scgenot.problems.mapping.places.assays import Assay
from scgenot.problems.mapping.places.locator import Locator

#: One cell or several: by name, by position, or as a mask.
Cells = str | int | Sequence[str] | ArrayLike


@dataclass(frozen=True, kw_only=True)
class Distributions:
    """The distributions of the cells at `points`, computed when needed. The share `vagueness` of each is anywhere."""

    locator: Locator
    assay: Assay
    points: np.ndarray
    vagueness: np.ndarray

    def batches(self, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Parts of `rows`, with their cells' probabilities of the sites."""
        sites = self.locator.sites
        kernels = sites.kernels()
        with progress(len(rows), "Locating") as bar:
            for start in range(0, len(rows), constants.CELLS_PER_BATCH):
                part = slice(start, start + constants.CELLS_PER_BATCH)
                matched = self.locator.probabilities(self.points[rows[part]], self.assay, kernels)
                vagueness = self.vagueness[rows[part], None]
                yield part, (1 - vagueness) * matched + vagueness * sites.shares
                bar.update(len(matched))


class Places:
    """Where on the slides each cell may have been. ``MappingProblem.locate`` makes it.

    Attributes
    ----------
    samples, sample_slides
        Places drawn for each cell, of shape (cells, samples, dimensions), and the name of each one's slide.
    likeliest
        Each cell's likeliest place, which is the position of a cell or spot of the slide. It is a mode, not a mean,
        and says little if the spread is large.
    table
        For each cell, the ``slide`` of the likeliest place; the ``spread``, from near 0 for one spot to 1 for anywhere,
        which is the share of the tissue that the distribution in effect covers; and the probability ``unmatched``
        that the slide lacks the cell's type.
    assay
        ``"reference"`` or ``"slide"``: how the cells were taken to be measured.
    """

    def __init__(
        self,
        distributions: Distributions,
        names: pd.Index,
        *,
        unmatched: np.ndarray,
        n_samples: int,
        rng: np.random.Generator,
    ) -> None:
        self._distributions = distributions
        self._sites = sites = distributions.locator.sites
        self.assay = distributions.assay
        n_cells = len(names)
        require_memory(48 * n_cells * n_samples, f"n_samples={n_samples:,}", "Lower it.")

        self._drawn = np.empty((n_cells, n_samples), np.int32)
        modes = np.empty(n_cells, np.int64)
        spread = np.empty(n_cells, np.float32)
        for part, probabilities in distributions.batches(np.arange(n_cells)):
            drawn_sites = _draw(probabilities, n_samples, rng)
            self._drawn[part] = sites.starts[drawn_sites] + rng.integers(sites.sizes[drawn_sites])
            modes[part] = sites.starts[(probabilities / sites.shares).argmax(axis=1)]
            spread[part] = np.exp(-rel_entr(probabilities, sites.shares).sum(axis=1))

        self.samples: np.ndarray = sites.positions[self._drawn]
        self.likeliest: np.ndarray = sites.positions[modes]
        columns = {
            "slide": pd.Categorical.from_codes(sites.slides[modes], sites.names),
            "spread": np.minimum(spread, 1),
            "unmatched": unmatched,
        }
        self.table = pd.DataFrame(columns, index=names.copy())

    @cached_property
    def sample_slides(self) -> np.ndarray:
        """The name of each sample's slide, of shape (cells, samples)."""
        return np.asarray(np.array(self._sites.names, object)[self._sites.slides[self._drawn]])

    def probabilities(self, cells: Cells) -> pd.DataFrame:
        """The distribution of one cell over the tissue, or the mean of a group's.

        Parameters
        ----------
        cells
            A cell's name or position, a list of them, or a mask such as ``adata.obs["cell_type"] == "Astrocyte"``.

        Returns
        -------
        A row for each cell or spot of the slides, or for 20,000 of them, in no order: its ``slide``, ``x``, ``y`` and
        any ``z``, and the ``probability``, which sums to 1.

        Examples
        --------
        >>> import scgenot as sg
        >>> slide, reference = sg.datasets.simulate_slides(600, n_genes=100, n_reference=500)
        >>> places = sg.tl.map_cells(slide, reference).locate(reference)
        >>> places.probabilities(reference.obs["cell_type"] == "Ring neuron").columns.tolist()
        ['slide', 'x', 'y', 'probability']
        """
        sites = self._sites
        rows = self._rows(cells)
        total = np.zeros(len(sites.starts))
        for _, probabilities in self._distributions.batches(rows):
            total += probabilities.sum(axis=0)

        table = pd.DataFrame(sites.positions, columns=["x", "y", "z"][: sites.positions.shape[1]], copy=True)
        table.insert(0, "slide", pd.Categorical.from_codes(sites.slides, sites.names))
        table["probability"] = np.repeat(total / total.sum() / sites.sizes, sites.sizes)
        return table

    def contains(self, positions: ArrayLike, level: float = 0.9, *, slides: ArrayLike | None = None) -> np.ndarray:
        """Whether each cell's region of highest density holds a position. Positions off the tissue are in no region.

        Parameters
        ----------
        positions
            One position for each cell, or one for all.
        level
            The probability of the region. It is the least tissue that has so much, and may be in several pieces.
        slides
            The name of each position's slide, or one name for all. It is needed if there are several slides.

        Returns
        -------
        A mask of the cells.

        Examples
        --------
        >>> import scgenot as sg
        >>> slide, reference = sg.datasets.simulate_slides(600, n_genes=100, n_reference=500)
        >>> places = sg.tl.map_cells(slide, reference).locate(reference)
        >>> bool(places.contains(reference.obsm["true_spatial"], level=0.9).mean() > 0.8)
        True
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
        sites = self._sites
        points = as_points(np.atleast_2d(positions), "positions", columns=sites.positions.shape[1], dtype=np.float64)
        codes = self._slide_codes(slides)
        asked, is_on_tissue = sites.nearest(self._for_each(points, "positions"), self._for_each(codes, "slides"))

        denser = np.empty(len(asked))
        for part, probabilities in self._distributions.batches(np.arange(len(asked))):
            densities = probabilities / sites.shares
            at_position = np.take_along_axis(densities, asked[part, None], axis=1)
            denser[part] = (probabilities * (densities > at_position)).sum(axis=1)
        return np.asarray(is_on_tissue & (denser < level))

    def __repr__(self) -> str:
        n_unmatched = (self.table["unmatched"] > 0.5).sum()
        return (
            f"Places of {len(self.table):,} cells of the {self.assay}'s assay: the median cell is spread over "
            f"{self.table['spread'].median():.0%} of the tissue, and {n_unmatched:,} resemble nothing on it. "
            "See .samples, .likeliest, .table, .probabilities(cells) and .contains(positions)."
        )

    def _for_each(self, values: np.ndarray, name: str) -> np.ndarray:
        n_cells = len(self.table)
        if len(values) not in (1, n_cells):
            raise ValueError(f"{name} has {len(values):,} rows. Give one for each of the {n_cells:,} cells, or one.")
        return np.broadcast_to(values, (n_cells, *values.shape[1:]))

    def _slide_codes(self, slides: ArrayLike | None) -> np.ndarray:
        names = self._sites.names
        if slides is None:
            if len(names) > 1:
                raise ValueError(
                    f"There are {len(names)} slides, each with its own frame. Name each position's as slides."
                )
            return np.zeros(1, np.int64)
        given = as_labels(pd.Series(np.atleast_1d(slides)))
        codes = pd.Index(names).get_indexer(given.astype(object))
        if (codes < 0).any():
            raise not_found("The slide", given[codes.argmin()], "the fitted slides", names)
        return np.asarray(codes)

    def _rows(self, cells: Cells) -> np.ndarray:
        names = self.table.index
        chosen = np.atleast_1d(cells)
        if chosen.dtype == bool:
            if len(chosen) != len(names):
                raise ValueError(f"The mask has {len(chosen):,} entries, but {len(names):,} cells were located.")
            chosen = np.flatnonzero(chosen)
        if len(chosen) == 0:
            raise ValueError("No cell is chosen. Check the spelling of the label.")
        if chosen.dtype.kind in "iu":
            return np.asarray(np.arange(len(names))[chosen])
        is_known = pd.Index(chosen).isin(names)
        if not is_known.all():
            raise not_found("The cell", str(chosen[is_known.argmin()]), "the located cells", names)
        return np.flatnonzero(names.isin(chosen))


def _draw(probabilities: np.ndarray, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """Independent sites for each cell. The rows' distribution functions are laid end to end, and searched at once."""
    n_cells, n_sites = probabilities.shape
    cumulative = probabilities.cumsum(axis=1, dtype=np.float64)
    offsets = np.arange(n_cells)[:, None]
    cumulative = cumulative / cumulative[:, -1:] + offsets
    flat = np.searchsorted(cumulative.ravel(), offsets + rng.random((n_cells, n_samples)), side="right")
    return np.asarray(np.minimum(flat - offsets * n_sites, n_sites - 1))
