"""The tissue of all slides, cut into small sites. A distribution of places is a probability for each site."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from scgenot._records import record
from scgenot.constants import places as constants
from scgenot.pp.positions import Slides


@record("tissue_sites")
class Sites:
    """Positions of cells or spots, in small groups of neighbours.

    Attributes
    ----------
    positions, slides
        The positions, sorted by site, and each one's slide as an index into `names`.
    starts
        The row of each site's first position, which is its centre. The site holds the positions nearest to that.
    """

    positions: np.ndarray
    slides: np.ndarray
    names: list[str]
    starts: np.ndarray

    @classmethod
    def fit(cls, slides: Slides, rng: np.random.Generator) -> "Sites":
        """Give each slide its share of the positions and of the sites."""
        positions = []
        sizes = []
        for _, rows in slides:
            share = len(rows) / len(slides.codes)
            kept = rng.permutation(rows)[: int(np.ceil(share * constants.MAX_POSITIONS))]
            distinct = rng.permutation(np.unique(slides.positions[kept], axis=0))
            centres = distinct[: int(np.ceil(share * constants.MAX_SITES))]
            _, site = KDTree(centres).query(distinct)
            positions.append(distinct[np.argsort(site, kind="stable")])
            sizes.append(np.bincount(site))
        ends = np.cumsum(np.concatenate(sizes))
        return cls(
            positions=np.vstack(positions),
            slides=np.repeat(np.arange(len(positions)), [len(part) for part in positions]),
            names=list(slides.names),
            starts=np.append(0, ends[:-1]),
        )

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of positions in each site."""
        return np.diff(self.starts, append=len(self.positions))

    @cached_property
    def shares(self) -> np.ndarray:
        """Each site's share of the tissue. It is the distribution of a cell that may be anywhere."""
        return np.asarray(self.sizes / len(self.positions), np.float32)

    def nearest(self, positions: np.ndarray, slides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The site of each position on its slide, and a mask of the positions that lie on the tissue."""
        sites = np.zeros(len(positions), np.int64)
        is_on_tissue = np.zeros(len(positions), bool)
        site_of_row = np.repeat(np.arange(len(self.starts)), self.sizes)
        for slide in np.unique(slides):
            rows = np.flatnonzero(self.slides == slide)
            tree = KDTree(self.positions[rows])
            gaps, _ = tree.query(self.positions[rows], [min(2, len(rows))])
            is_asked = slides == slide
            distances, closest = tree.query(positions[is_asked])
            sites[is_asked] = site_of_row[rows[closest]]
            is_on_tissue[is_asked] = distances <= 2 * np.quantile(gaps, constants.GAP_QUANTILE)
        return sites, is_on_tissue

    def kernels(self) -> np.ndarray:
        """Ways to smooth a distribution, as transition matrices between sites.

        They are Gaussians of growing width, then the whole of a site's slide, and last all the tissue.
        """
        n_sites = len(self.starts)
        kernels = np.zeros((len(constants.KERNEL_SITES) + 2, n_sites, n_sites), np.float32)
        for slide in range(len(self.names)):
            first, end = np.searchsorted(self.slides[self.starts], [slide, slide + 1])
            centres = self.positions[self.starts[first:end]]
            squared = cdist(centres, centres, "sqeuclidean")
            typical = np.median(np.sort(squared, axis=1), axis=0)
            for index, n_covered in enumerate(constants.KERNEL_SITES):
                squared_width = typical[min(n_covered, len(centres) - 1)] or 1.0
                kernels[index, first:end, first:end] = floored_exp(-(squared / squared_width).astype(np.float32))
            kernels[-2, first:end, first:end] = 1
        kernels[-1] = 1
        kernels *= self.shares
        kernels /= kernels.sum(axis=2, keepdims=True)
        return kernels


def floored_exp(exponents: np.ndarray) -> np.ndarray:
    """The exponential, at least e⁻³⁰. Products of smaller numbers are subnormal in float32, and very slow."""
    return np.asarray(np.exp(np.maximum(exponents, -30)))


def mixture_weights(likelihoods: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The weights of the likeliest mixture, by EM. Rows are observations, seen `counts` times; columns are components.

    One more observation is shared among the components, so that none is ruled out by a finite sample.
    """
    n_components = likelihoods.shape[1]
    weights = np.full(n_components, 1 / n_components)
    for _ in range(constants.MIXTURE_STEPS):
        assigned = weights * ((counts / (likelihoods @ weights)) @ likelihoods) + 1 / n_components
        weights = assigned / assigned.sum()
    return weights.astype(np.float32)
