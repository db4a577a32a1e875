"""A translation's options, and how they are resolved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from scgenot.constants import translation as constants
from scgenot.core.options import Options
from scgenot.marginals.options import Composition, Config, estimates
from scgenot.pp.atac.genes import Genes
from scgenot.pp.fitting import Rep
from scgenot.pp.matrix import Matrix
from scgenot.pp.shared_features import one_assay_per_side

NO_ESTIMATE = "The composition is estimated from shared features on which the two sides agree."


@dataclass(frozen=True, kw_only=True)
class TranslationSetup:
    """The options of :meth:`~scgenot.TranslationProblem.prepare`, which describes them."""

    source_rep: Rep = "auto"
    target_rep: Rep = "auto"
    shared_rep: str | None = "auto"
    genes: Genes | None = None
    label_key: str | None = None
    pairs: ArrayLike | None = None
    match_labels: bool = False
    batch_key: str | list[str] | None = None
    n_comps: int = 30
    source_layer: str | None = None
    target_layer: str | None = None
    vae_epochs: int | None = None

    def choose_assays(self, source: Matrix | None, target: Matrix | None) -> tuple[Matrix | None, Matrix | None]:
        """Reduce each side's matrix to one assay."""
        return one_assay_per_side(source, target)

    def usual_network(self, x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
        """The default options of the network, for sides with these coordinates."""
        if max(x.size, y.size) < constants.LARGE_SAMPLE:
            return dict(constants.SMALL_NETWORK)
        return {}


@dataclass(frozen=True, kw_only=True)
class TranslationParams(TranslationSetup):
    """The same as they were resolved, and what ``params`` says of the data."""

    n_shared_features: int
    n_pairs: int
    source_modality: str | None
    target_modality: str | None


def configure(
    composition: Composition, given: Mapping[str, Any], network: Mapping[str, Any], *, shared: bool, estimable: bool
) -> Config:
    """Resolve the options of ``solve``, for sides that may have a `shared` space and an `estimable` composition."""
    default_alpha = constants.ALPHA if shared else 1.0
    options = Options.parse(given, alpha=default_alpha, debias=True, **network)
    is_fused = options.alpha < 1
    if is_fused and not shared:
        raise ValueError(f"alpha={options.alpha} needs shared features. Pass genes= or shared_rep=, or use alpha=1.")
    if is_fused and options.epsilon is None and options.scale_cost == "mean":
        epsilon = constants.RELATIVE_EPSILON * (1 - options.alpha)
        options = replace(options, epsilon=max(constants.MIN_EPSILON, epsilon))

    can_estimate = estimable and is_fused
    if composition == "estimate" and not can_estimate:
        raise ValueError(f"{NO_ESTIMATE} Leave composition out, and keep alpha below 1.")
    return Config(options, estimates(composition, given, "tau_b") and can_estimate)
