"""Prior knowledge of how fast cells divide and die."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import expit

from scgenot._messages import examples, logger, warn
from scgenot.pp.matrix import Features, Matrix
from scgenot.pp.names import aliases, match_genes
from scgenot.pp.normalise import Normaliser, column_moments
from scgenot.problems.reference import column
from scgenot.problems.temporal.times import Timeline

_MOST_RATIO = 50
_LEAST_GENES = 5
_EXPRESSION_BINS = 25


def from_column(adata: AnnData, key: str) -> np.ndarray:
    """Log growth rates from a column of factors by which a cell multiplies in a unit of time."""
    factors = pd.to_numeric(column(adata, key, "growth_key").astype(object), errors="coerce").to_numpy(dtype=float)
    bad = ~(np.isfinite(factors) & (factors > 0))
    if bad.any():
        raise ValueError(
            f"obs[{key!r}] must be a positive factor, 1 for no growth, but is not for {bad.sum():,} cells: "
            f"{examples(adata.obs_names[bad])}. Fix those values."
        )
    return np.log(factors)


def gene_sets(organism: str) -> tuple[list[str], list[str]]:
    """The proliferation genes and the apoptosis genes of ``"human"`` or ``"mouse"``. The file credits their sources."""
    if organism not in ("human", "mouse"):
        raise ValueError(f"growth_genes must be 'human', 'mouse' or two lists of genes, not {organism!r}.")
    lines = files(__package__).joinpath("growth_genes.gmt").read_text().splitlines()
    sets = {name: genes for name, _, *genes in (line.split("\t") for line in lines)}
    return sets[f"{organism}_proliferation"], sets[f"{organism}_apoptosis"]


def from_genes(adata: AnnData, genes: Any, layer: str | None) -> np.ndarray:
    """Log growth rates a day: a birth rate less a death rate, each logistic in a gene score, as in Waddington-OT."""
    sets = gene_sets(genes) if isinstance(genes, str) else tuple(genes)
    if len(sets) != 2 or any(isinstance(names, str) for names in sets):
        raise ValueError("growth_genes must be 'human', 'mouse' or two lists: proliferation genes, apoptosis genes.")
    matrix = Matrix.choose(adata, layer)
    values = matrix.survey()[1]
    normaliser = Normaliser.fit(values, matrix.kind)
    rank = column_moments(normaliser(values))[0].argsort(kind="stable").argsort()
    bins = rank * min(_EXPRESSION_BINS, 1 + len(rank) // 50) // len(rank)
    weights = np.column_stack(
        [
            _contrast(list(names), role, matrix, bins)
            for names, role in zip(sets, ("proliferation", "apoptosis"), strict=True)
        ]
    )
    scores = Features.of(matrix).open(adata).apply(lambda chunk: normaliser(chunk) @ weights)[0]
    # Both rates run from 0.3 to 1.7 a day; the centres and widths are those of moscot's version of the model.
    return 1.4 * (expit((scores[:, 0] - 0.25) * 4 / 0.5) - expit((scores[:, 1] - 0.1) * 4 / 0.2))


def _contrast(names: list[str], role: str, matrix: Matrix, bins: np.ndarray) -> np.ndarray:
    """Weights that give a set's mean expression, less that of the other genes that are as highly expressed."""
    found = np.setdiff1d(match_genes([np.array(names, dtype=object)], aliases(matrix.var)), [-1])
    if len(found) < max(1, min(_LEAST_GENES, len(names))):
        raise ValueError(
            f"Only {len(found)} of the {len(names)} {role} genes, such as {examples(names[:3])}, are among "
            "the features, "
            f"such as {examples(matrix.names[:3])}. Add the column gene_symbols to .var, give lists of your own, "
            "or leave growth_genes out."
        )
    logger.info("The growth prior uses %d of the %d %s genes.", len(found), len(names), role)
    member = np.isin(np.arange(len(bins)), found)
    inside, outside = np.bincount(bins, member), np.bincount(bins, ~member)
    return np.where(member, 1, -(inside / np.maximum(outside, 1))[bins]) / len(found)


def prior_masses(rates: np.ndarray, duration: float, names: pd.Index) -> np.ndarray:
    """Each cell's mass after `duration`, clipped so that no single cell decides the plan."""
    log_mass, limit = duration * (rates - np.median(rates)), np.log(_MOST_RATIO)
    if (extreme := np.abs(log_mass) > limit).any():
        warn(
            f"The growth prior is clipped to {_MOST_RATIO} times above or below its median for "
            f"{extreme.sum():,} cells: "
            f"{examples(names[extreme])}."
        )
    return np.exp(np.clip(log_mass, -limit, limit))


def population_ratios(sizes: Mapping[Any, float] | None, timeline: Timeline) -> np.ndarray:
    """The factor by which the whole population grows on each step; 1 where no sizes are known."""
    if sizes is None:
        return np.ones(len(timeline) - 1)
    known = np.full(len(timeline), np.nan)
    for time, size in dict(sizes).items():
        known[timeline.position(time)] = size
    if (bad := ~(np.isfinite(known) & (known > 0))).any():
        raise ValueError(
            f"population_sizes needs a positive size for every time, but has none for {examples(timeline.labels[bad])}."
        )
    return known[1:] / known[:-1]
