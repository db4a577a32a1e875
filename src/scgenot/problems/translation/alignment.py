"""What ties a translation's two sides together during the fit: a shared space, and the populations matched in it."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import sparse

from scgenot._validation import require_memory
from scgenot.checks.sizes import MIN_CELLS
from scgenot.checks.verdict import Evidence
from scgenot.constants import translation as constants
from scgenot.constants.proportions import MIN_DIMENSIONS_FOR_ANGLES, SUBSAMPLE_SIZE
from scgenot.core.ot.costs import unit_rows
from scgenot.core.subproblem import Side, Subproblem, outliers
from scgenot.core.subsample import subsample
from scgenot.marginals.composition import Populations, SharedCoordinates, clustered_sides, match_populations
from scgenot.pp import joint_embedding
from scgenot.pp.shared_features import MIN_SHARED_FEATURES, SharedFeatures
from scgenot.problems.translation.comparison import Comparison, ProfiledSide, Unmatched
from scgenot.problems.translation.options import TranslationSetup
from scgenot.problems.translation.profiles import SideFeatures
from scgenot.problems.translation.sample import Sample
from scgenot.problems.translation.shared_input import JointEmbedding, Shared
from scgenot.problems.translation.supervision import Supervision

# How the summary names each shared space that is computed from features.
_SPACE_NAMES = {
    "cca": "compared by canonical correlation analysis",
    "pca": "compared in a joint PCA",
    "lsi": "compared in a joint LSI",
    "vae": "compared in a joint scVI model",
    "X": "compared directly",
}


@dataclass(frozen=True)
class Alignment:
    """Everything that is known about how the two sides correspond, before the plan is solved.

    Attributes
    ----------
    source, target
        The cells of each side.
    known
        The pairs and labels that the user gave.
    shared
        What the sides have in common.
    name
        The resolved ``shared_rep``.
    comparison
        The comparison of the shared features, if there are enough to test.
    unmatched
        The detector of source cells that the target lacks, if the features agree.
    populations
        The populations, matched between the usable cells, if there is a shared space.
    labels
        The target's labels. They enter the fit only through `known`.
    evidence
        What the checks of the input found.
    """

    source: Sample
    target: Sample
    known: Supervision
    shared: Shared
    name: str = "none"
    comparison: Comparison | None = None
    unmatched: Unmatched | None = None
    populations: Populations | None = None
    labels: pd.Categorical | None = None
    evidence: Evidence = field(default_factory=Evidence)

    @property
    def by_features(self) -> bool:
        """Whether shared features tie the sides together, and not an embedding of the user's."""
        return isinstance(self.shared, SharedFeatures)

    @property
    def estimable(self) -> bool:
        """Whether the populations' shares can be estimated. Features that failed their test match them by noise."""
        if self.populations is None:
            return False
        if self.known.informs or not self.by_features:
            return True
        return self.comparison is None or not self.comparison.agreement.absent

    @property
    def matched(self) -> np.ndarray | None:
        """A mask of the usable source cells that the target probably has too; `None` if it has all, or hardly any."""
        if self.unmatched is None:
            return None
        matched = self.unmatched(self.source.points[self.source.usable]) < 0.5
        if matched.all() or matched.sum() < MIN_CELLS:
            return None
        return matched

    def describe(self) -> str:
        """What the sides share, in words."""
        parts = []
        if isinstance(self.shared, JointEmbedding):
            parts.append(f"your joint embedding, .obsm[{self.name!r}]")
        elif isinstance(self.shared, SharedFeatures):
            features = f"{len(self.shared.names):,} features ({self.shared.origin})"
            parts.append(f"{features}, {_SPACE_NAMES[self.name]}")
        if self.known.pairs is not None:
            parts.append("known pairs of cells")
        if self.known.labels is not None:
            parts.append("cell labels")
        return ", and ".join(parts) or "nothing, so cells are matched only by the shape of the data"

    def subproblem(self, estimate: bool) -> Subproblem:
        """The fused transport problem. With `estimate`, the target is reweighted to the source's proportions."""
        source_labels, target_labels = self.known.codes(self.source, self.target)
        source = _transport_side(self.source, source_labels)
        target = _transport_side(self.target, target_labels)
        if self.populations is not None and estimate:
            source, target = _reweighted(source, target, self.populations)
        elif self.populations is not None:
            source_shared, target_shared = self.populations.coordinates.place()
            source = replace(source, linear=source_shared)
            target = replace(target, linear=target_shared)

        if min(source.shape.shape[1], target.shape.shape[1]) >= MIN_DIMENSIONS_FOR_ANGLES:
            source = replace(source, quadratic=unit_rows(source.shape))
            target = replace(target, quadratic=unit_rows(target.shape))
        matched = self.matched if estimate else None
        if matched is not None:
            source = replace(source, weights=np.where(matched, 1, constants.UNMATCHED_WEIGHT))
        return Subproblem(source, target, pooled_growth=True, evened=True)


def _transport_side(sample: Sample, labels: np.ndarray | None) -> Side:
    """The usable cells of a sample, without shared coordinates."""
    return Side(
        points=sample.points[sample.usable],
        quadratic=sample.corrected[sample.usable],
        labels=labels,
    )


def _reweighted(source: Side, target: Side, populations: Populations) -> tuple[Side, Side]:
    """The sides with shared coordinates and memberships, and the target weighted and centred as the source is."""
    weights = populations.weights_given(source.labels, target.labels)
    source_shared, target_shared = populations.coordinates.place(weights)
    source_memberships, target_memberships = populations.membership_features()
    shared_variance = target_shared.var(axis=0).sum()
    scale = np.float32(np.sqrt(constants.MEMBERSHIP_WEIGHT * shared_variance))

    source = replace(source, linear=np.hstack([source_shared, scale * source_memberships]))
    target = replace(
        target,
        linear=np.hstack([target_shared, scale * target_memberships]),
        quadratic=_recentred(target.shape, weights),
        weights=weights,
    )
    return source, target


def _recentred(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The points, moved so that their mean under `weights` is where their plain mean was."""
    shift = points.mean(axis=0) - weights @ points / weights.sum()
    return np.asarray(points + shift.astype(np.float32))


def align(source: Sample, target: Sample, in_common: Shared, known: Supervision, setup: TranslationSetup) -> Alignment:
    """Test the link, orient it, build the shared space, and match the populations in it."""
    alignment = Alignment(source=source, target=target, known=known, shared=in_common)
    rep = setup.shared_rep or "none"
    if isinstance(in_common, JointEmbedding):
        alignment = replace(alignment, name=rep, shared=_without_batches(in_common, alignment))
    elif isinstance(in_common, SharedFeatures) or (known.informs and rep != "none"):
        alignment = replace(alignment, name="cca" if rep == "auto" else rep)
    else:
        return alignment

    alignment = replace(alignment, comparison=_test_link(alignment))
    alignment = replace(alignment, shared=_orient_link(alignment), unmatched=_detect_unmatched(alignment))
    space = _build_shared_space(alignment, setup)
    return replace(alignment, populations=_match_populations(alignment, space))


def _without_batches(embedding: JointEmbedding, alignment: Alignment) -> JointEmbedding:
    return JointEmbedding(
        source=alignment.source.without_batches(embedding.source),
        target=alignment.target.without_batches(embedding.target),
    )


def _test_link(alignment: Alignment) -> Comparison | None:
    """Compare the shared features. The axes of a joint embedding count as features, if there are enough to test."""
    in_common = alignment.shared
    if isinstance(in_common, SharedFeatures):
        source = profile_clusters(alignment.source, in_common.source.rows, in_common.source.values)
        target = profile_clusters(alignment.target, in_common.target.rows, in_common.target.values)
    elif isinstance(in_common, JointEmbedding) and in_common.source.shape[1] >= MIN_SHARED_FEATURES:
        source = profile_clusters(alignment.source, np.arange(len(in_common.source)), in_common.source)
        target = profile_clusters(alignment.target, np.arange(len(in_common.target)), in_common.target)
    else:
        return None
    return Comparison.of(source, target, either_sign=alignment.by_features)


def profile_clusters(sample: Sample, rows: np.ndarray, values: np.ndarray | sparse.csr_array) -> ProfiledSide:
    """The profiles of a sample's clusters, from a subsample of the cells `rows`, whose shared features are `values`."""
    points = sample.corrected[rows]
    chosen = np.flatnonzero(np.isin(rows, sample.usable))
    chosen = chosen[~outliers(points[chosen])]
    chosen = chosen[subsample(points[chosen], SUBSAMPLE_SIZE, np.random.default_rng(0))]
    cells = SideFeatures(rows=rows[chosen], points=points[chosen], values=sparse.csr_array(values[chosen]))
    return ProfiledSide.of(cells, sample.clustering)


def _orient_link(alignment: Alignment) -> Shared:
    """What the sides share, with the source's features negated if they are inversely related to the target's."""
    link = alignment.shared
    comparison = alignment.comparison
    if not isinstance(link, SharedFeatures) or comparison is None or comparison.agreement.sign > 0:
        return link
    if alignment.name == "vae":
        raise ValueError(
            "The shared features are inversely related, as methylation and expression are, "
            "which shared_rep='vae' cannot model. Use 'auto'."
        )
    source = replace(link.source, values=-link.source.values)
    return replace(link, source=source, origin=f"{link.origin}, inversely related")


def _detect_unmatched(alignment: Alignment) -> Unmatched | None:
    comparison = alignment.comparison
    if comparison is None or comparison.agreement.absent:
        return None
    return comparison.unmatched(alignment.source.points)


def _build_shared_space(alignment: Alignment, setup: TranslationSetup) -> SharedCoordinates:
    """The usable cells of both sides in one space."""
    in_common = alignment.shared
    if isinstance(in_common, JointEmbedding):
        embedding = in_common
        centred = False
    elif isinstance(in_common, SharedFeatures) and alignment.name != "cca":
        embedding = _without_batches(_joint_embedding(alignment, in_common, setup), alignment)
        centred = alignment.name != "X"
    else:
        embedding = _canonical_embedding(alignment)
        centred = True
    return SharedCoordinates(
        source=embedding.source[alignment.source.usable],
        target=embedding.target[alignment.target.usable],
        centred=centred,
    )


def _canonical_embedding(alignment: Alignment) -> JointEmbedding:
    """Canonical correlation analysis of the shared features, and of any known pairs and labels."""
    x = alignment.source.corrected
    y = alignment.target.corrected
    link = alignment.shared if isinstance(alignment.shared, SharedFeatures) else None
    source_map, target_map = joint_embedding.fit_projections(x, y, link, alignment.known.cross_moments)
    return JointEmbedding(source=source_map(x), target=target_map(y))


def _joint_embedding(alignment: Alignment, link: SharedFeatures, setup: TranslationSetup) -> JointEmbedding:
    """The shared features themselves, or their joint components, extended from the link's cells to all."""
    x = alignment.source.corrected
    y = alignment.target.corrected
    if alignment.name == "X":
        require_memory(16 * (len(x) + len(y)) * len(link.names), "shared_rep='X'", "Use 'auto' or 'pca'.")
        source = link.source.values.toarray()
        target = link.target.values.toarray()
    else:
        if alignment.name == "vae":
            source, target = joint_embedding.joint_latent(link, setup.n_comps, setup.vae_epochs)
        else:
            source, target = joint_embedding.joint_components(link, setup.n_comps, alignment.name)
        source = unit_rows(source)
        target = unit_rows(target)
    return JointEmbedding(
        source=joint_embedding.extend_to_all_cells(x, link.source.rows, source),
        target=joint_embedding.extend_to_all_cells(y, link.target.rows, target),
    )


def _match_populations(alignment: Alignment, space: SharedCoordinates) -> Populations:
    """Match both sides' populations, starting from the shared space and from the clusters' profiles."""
    x = alignment.source.corrected[alignment.source.usable]
    y = alignment.target.corrected[alignment.target.usable]
    source, target = clustered_sides(x, alignment.source.clustering, y, alignment.target.clustering)
    comparison = alignment.comparison
    if comparison is None or comparison.agreement.absent:
        return match_populations(source, target, space)

    is_sorted = comparison.agreement.part is not None
    by_profiles = []
    if comparison.detailed or is_sorted:
        for restart, mixture in enumerate(target.mixtures):
            by_profiles.append(comparison.memberships(x, mixture, restart))
    return match_populations(
        source,
        target,
        space,
        matched=alignment.matched,
        located=by_profiles,
        use_shared_space=not is_sorted,
    )
