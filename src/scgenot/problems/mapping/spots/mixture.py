"""A spot as a multinomial mixture of the types' profiles, with a platform effect for each gene, fitted by EM."""

from dataclasses import replace

import numpy as np

from scgenot._records import record
from scgenot.constants import spots as constants
from scgenot.problems.mapping.spots.signatures import TINY, Signatures, shares


@record("spot_mixture")
class Mixture:
    """The types as one slide's platform sees them.

    Attributes
    ----------
    profiles
        Types by markers: each marker's share of a type's RNA on the slide.
    gene_weights
        How much a count of each marker weighs in the likelihood.
    prior
        Each type's mean share of a spot's RNA.
    sizes
        The RNA that a cell of each type adds to a spot.
    """

    profiles: np.ndarray
    gene_weights: np.ndarray
    prior: np.ndarray
    sizes: np.ndarray

    def rna_shares(self, values: np.ndarray) -> np.ndarray:
        """Spots by types: each type's share of the RNA, given the spots' `values` of the markers."""
        weighted = self.profiles * self.gene_weights
        masses = weighted.sum(axis=1) + TINY
        profiles = shares(weighted).astype(np.float32)
        prior = shares(self.prior * masses).astype(np.float32)
        observed = shares(values * self.gene_weights).astype(np.float32)

        weights = np.tile(prior, (len(values), 1))
        for _ in range(constants.STEPS):
            weights = _step(weights, _ratios(observed, weights, profiles), profiles, prior)
        return shares(weights / masses)

    def proportions(self, values: np.ndarray) -> np.ndarray:
        """Spots by types: each type's share of the cells."""
        return shares(self.rna_shares(values) / self.sizes)

    def using(self, is_used: np.ndarray) -> "Mixture":
        """The same mixture, blind to the other markers."""
        return replace(self, gene_weights=self.gene_weights * is_used)


def fit_mixture(
    values: np.ndarray,
    signatures: Signatures,
    n_steps: int = constants.FIT_STEPS,
    *,
    adapt: bool = True,
    background: float = constants.BACKGROUND,
) -> Mixture:
    """Fit the platform effects and the mean proportions to these spots' `values` of the markers.

    With `adapt`, the second half of the steps also moves each type's profile some way towards the slide.
    """
    gene_weights = _gene_weights(values, signatures)
    observed = shares(values * gene_weights)
    gene_means = observed.mean(axis=0)

    # Dissociation distorts the types' abundances, so the start lies between the reference's and even ones.
    prior = shares(np.sqrt(signatures.n_cells)).astype(np.float32)
    enrichment = signatures.profiles / (prior @ signatures.profiles)
    enrichment = (1 - background) * enrichment + background
    reference_profiles = (enrichment * gene_means).astype(np.float32)
    profiles = reference_profiles
    weights = np.tile(prior, (len(values), 1))

    for step in range(n_steps):
        totals = profiles.sum(axis=1, keepdims=True)
        weights = shares(weights * totals.T)
        profiles = profiles / totals
        reference_profiles = reference_profiles / totals

        ratios = _ratios(observed, weights, profiles)
        new_weights = _step(weights, ratios, profiles, weights.mean(axis=0))
        if adapt and 2 * step > n_steps:
            profiles = _adapted(profiles, reference_profiles, weights, ratios)
        weights = new_weights

        platform_effects = gene_means / (weights.mean(axis=0) @ profiles + TINY)
        profiles = profiles * platform_effects
        reference_profiles = reference_profiles * platform_effects

    unweighted = profiles / (gene_weights + TINY)
    prior = shares(weights.mean(axis=0) * unweighted.sum(axis=1))
    return Mixture(profiles=shares(unweighted), gene_weights=gene_weights, prior=prior, sizes=signatures.sizes)


def _gene_weights(values: np.ndarray, signatures: Signatures) -> np.ndarray:
    """A gene counts for less if it varies within types, or if the reference has too few counts to know it well."""
    platform_effects = (shares(values).mean(axis=0) + TINY) / signatures.profiles.mean(axis=0)
    weights = platform_effects**-constants.PLATFORM_POWER / np.sqrt(signatures.dispersions)
    return np.where(values.any(axis=0), weights, 0).astype(np.float32)


def _adapted(
    profiles: np.ndarray, reference_profiles: np.ndarray, weights: np.ndarray, ratios: np.ndarray
) -> np.ndarray:
    """One EM step of the `profiles`, under a Dirichlet prior that is centred on the reference's."""
    assigned = profiles * (weights.T @ ratios)
    n_spots = weights.sum(axis=0)[:, None]
    n_prior = n_spots.mean() / constants.ADAPTATION
    return np.asarray((assigned + n_prior * reference_profiles) / (n_spots + n_prior))


def _ratios(observed: np.ndarray, weights: np.ndarray, profiles: np.ndarray) -> np.ndarray:
    """Observed over expected values, without a further array of their size."""
    expected = weights @ (profiles + np.float32(TINY))
    return np.asarray(np.divide(observed, expected, out=expected))


def _step(weights: np.ndarray, ratios: np.ndarray, profiles: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """One over-relaxed EM step of the types' `weights`, shrunk towards the `prior`."""
    updated = shares(weights * (ratios @ profiles.T) ** constants.RELAXATION)
    return np.asarray((1 - constants.PRIOR_WEIGHT) * updated + constants.PRIOR_WEIGHT * prior)
