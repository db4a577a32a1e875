"""Everything that is fitted to locate cells, and saved with the model."""

import numpy as np
import pandas as pd

from scgenot._records import record
from scgenot.constants import places as constants
from scgenot.core.model import GENOT
from scgenot.core.subproblem import outliers
from scgenot.pp.positions import Slides
from scgenot.pp.shared_features import SharedFeatures
from scgenot.problems.mapping.places import platforms
from scgenot.problems.mapping.places.assays import Assay, AssayExamples
from scgenot.problems.mapping.places.regression import Examples, SiteRegression
from scgenot.problems.mapping.places.spots import TypePlaces
from scgenot.problems.mapping.places.tissue import Sites
from scgenot.problems.translation.alignment import Alignment, profile_clusters
from scgenot.problems.translation.comparison import Comparison, Unmatched


@record("locator")
class Locator:
    """The maps from a cell's coordinates to its distribution over the `sites`.

    Attributes
    ----------
    for_slide
        The map for cells of the slide's assay.
    by_translation, by_genes
        The maps for cells of the reference's assay. Their mixture is wide where they disagree.
    types
        For a slide of spots, the map that takes the place of those two.
    lacking
        The detector of reference cells that a slide of single cells lacks.
    assays
        What tells the assays apart if they have the same genes.
    is_linked
        False if the shared genes failed their test, and no known cells tie the reference to the slide.
    """

    sites: Sites
    for_slide: SiteRegression
    by_translation: SiteRegression | None
    by_genes: SiteRegression | None
    types: TypePlaces | None
    lacking: Unmatched | None
    assays: AssayExamples | None
    is_linked: bool

    @classmethod
    def fit(
        cls,
        model: GENOT,
        alignment: Alignment,
        slides: Slides,
        *,
        proportions: np.ndarray | None = None,
        codes: np.ndarray | None = None,
    ) -> "Locator":
        """Fit to the solved translation from the slide to the reference.

        For spots give their `proportions`, all spots by types, and all reference cells' `codes`, with -1 for no type.
        """
        rng = np.random.default_rng(0)
        link = alignment.shared if isinstance(alignment.shared, SharedFeatures) else None
        sites = Sites.fit(slides, rng)
        kernels = sites.kernels()
        rows = _anchor_rows(alignment, slides, link, rng)
        anchor_sites, _ = sites.nearest(slides.positions[rows], slides.codes[rows])
        points = alignment.source.points[rows]

        by_translation = None
        by_genes = None
        types = None
        lacking = None
        if proportions is None:
            by_translation = platforms.by_translation(model, points, anchor_sites, kernels, rng)
            if link is not None:
                by_genes = platforms.by_shared_genes(alignment, rows, anchor_sites, kernels, rng)
            lacking = _detect_lacking(alignment, link)
        else:
            assert codes is not None
            spots = alignment.source.usable
            cells = alignment.target.usable
            spot_sites, _ = sites.nearest(slides.positions[spots], slides.codes[spots])
            types = TypePlaces.fit(
                alignment.target.points[cells], codes[cells], proportions[spots], spot_sites, kernels
            )
        return cls(
            sites=sites,
            for_slide=SiteRegression.fit(Examples(anchors=points, queries=points, sites=anchor_sites), kernels),
            by_translation=by_translation,
            by_genes=by_genes,
            types=types,
            lacking=lacking,
            assays=None if link is None else AssayExamples.of(link, rng),
            is_linked=alignment.estimable,
        )

    def probabilities(self, points: np.ndarray, assay: Assay, kernels: np.ndarray) -> np.ndarray:
        """Cells by sites, supposing that the slide has the cells' types. `kernels` are those of the sites."""
        if assay == "slide":
            return self.for_slide(points, kernels)
        if self.types is not None:
            return self.types(points)
        assert self.by_translation is not None
        translated = self.by_translation(points, kernels)
        if self.by_genes is None:
            return translated
        share = constants.TRANSLATION_SHARE
        return np.asarray(share * translated + (1 - share) * self.by_genes(points, kernels))

    def unmatched(self, points: np.ndarray) -> np.ndarray:
        """Each reference cell's probability that the slide lacks its type."""
        if self.types is not None:
            return self.types.unmatched(points)
        if self.lacking is not None:
            return self.lacking(points)
        return np.zeros(len(points), np.float32)


def _anchor_rows(
    alignment: Alignment, slides: Slides, link: SharedFeatures | None, rng: np.random.Generator
) -> np.ndarray:
    """Some slide cells in random order. A cell that was recorded twice would predict itself, and is taken once."""
    rows = alignment.source.usable
    if link is not None:
        rows = np.intersect1d(rows, link.source.rows)
    rows = rng.permutation(rows)[: constants.MAX_ANCHORS]
    rows = rows[~outliers(alignment.source.points[rows])]
    places = pd.DataFrame(np.column_stack([slides.codes[rows], slides.positions[rows]]))
    return np.asarray(rows[~places.duplicated().to_numpy()])


def _detect_lacking(alignment: Alignment, link: SharedFeatures | None) -> Unmatched | None:
    """The translation's detector of unmatched cells, with the sides exchanged."""
    forward = alignment.comparison
    if forward is None or forward.agreement.absent:
        return None
    reference = forward.target
    if link is not None and forward.agreement.part is not None:
        reference = profile_clusters(alignment.target, link.target.rows, link.target.values)
    backward = Comparison(source=reference, target=forward.source, agreement=forward.agreement)
    return backward.unmatched(alignment.target.points)
