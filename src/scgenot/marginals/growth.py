"""Prior knowledge of how fast cells divide and die."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.special import expit

from scgenot._messages import examples, logger, warn
from scgenot.constants import lineages as constants
from scgenot.pp.gene_names import aliases, match_genes
from scgenot.pp.matrix import Matrix
from scgenot.pp.normalise import Normaliser, column_moments
from scgenot.pp.obs import obs_column
from scgenot.pp.times import Time, Timeline

#: ``"auto"``, a species, or the proliferation genes and the apoptosis genes.
GrowthGenes = str | tuple[Sequence[str], Sequence[str]]

_ORGANISMS = ("human", "mouse")


@dataclass(frozen=True)
class Prior:
    """A prior growth rate for every cell."""

    #: The logarithm of the factor by which each cell multiplies in a unit of time.
    rates: np.ndarray
    cell_names: pd.Index
    #: ``"genes"`` or ``"the user"``, and the species or the column.
    origin: str
    setting: str
    #: Whether the user asked for this prior, as opposed to getting it by default.
    requested: bool = True
    #: The longest time for which the rates act.
    max_duration: float = np.inf
    #: Cells by their proliferation and apoptosis score, if the rates come from those.
    scores: np.ndarray | None = None

    @classmethod
    def of_column(cls, adata: AnnData, key: str | None, genes: GrowthGenes | None) -> "Prior | None":
        """The prior of the column `key`, if one is named. The option `genes` is checked beside it."""
        if not (_is_auto(genes) or _is_off(genes)):
            if key is not None:
                raise ValueError("Give one growth prior: growth_key or growth_genes.")
            if isinstance(genes, str):
                _check_organism(genes)
        if key is None:
            return None
        return cls(rates=_column_rates(adata, key), cell_names=adata.obs_names, origin="the user", setting=key)

    @classmethod
    def of_genes(cls, matrix: Matrix | None, genes: GrowthGenes | None, timeline: Timeline) -> "Prior | None":
        """The prior of gene lists. ``"auto"`` takes the built-in lists, if the matrix holds enough of them."""
        requested = not _is_auto(genes)
        if not requested:
            genes = None if matrix is None else _detect_organism(matrix)
        if genes is None or _is_off(genes):
            return None
        if matrix is None:
            raise ValueError("growth_genes needs the cells' genes, but they have no matrix. Leave it out.")

        max_duration = np.inf
        if not requested:
            logger.info("Growth follows the %s cell-cycle and apoptosis genes. For none, set growth_genes=None.", genes)
            max_duration = constants.MAX_DEFAULT_PRIOR_DAYS / timeline.days_per_unit
        scores = gene_scores(matrix, genes)
        return cls(
            rates=daily_rates(scores) * timeline.days_per_unit,
            cell_names=matrix.adata.obs_names,
            origin="genes",
            setting=genes if isinstance(genes, str) else "own genes",
            requested=requested,
            max_duration=max_duration,
            scores=scores,
        )

    def masses(self, rows: np.ndarray, duration: float) -> np.ndarray:
        """The relative masses of these cells after `duration`, clipped so that no single cell decides the coupling."""
        rates = self.rates[rows]
        log_mass = min(duration, self.max_duration) * (rates - np.median(rates))
        limit = np.log(constants.MAX_GROWTH_RATIO)
        is_extreme = np.abs(log_mass) > limit
        if self.requested and is_extreme.any():
            warn(
                f"The growth prior is clipped to {constants.MAX_GROWTH_RATIO} times above or below its median for "
                f"{is_extreme.sum():,} cells: {examples(self.cell_names[rows][is_extreme])}."
            )
        return np.asarray(np.exp(np.clip(log_mass, -limit, limit)))


def gene_sets(organism: str) -> tuple[list[str], list[str]]:
    """The proliferation genes and the apoptosis genes of ``"human"`` or ``"mouse"``. The file credits their sources."""
    _check_organism(organism)
    text = files(__package__).joinpath("growth_genes.gmt").read_text()
    sets = {}
    for line in text.splitlines():
        name, _, *genes = line.split("\t")
        sets[name] = genes
    return sets[f"{organism}_proliferation"], sets[f"{organism}_apoptosis"]


def gene_scores(matrix: Matrix, genes: GrowthGenes) -> np.ndarray:
    """Cells by proliferation and apoptosis: scanpy's gene score, with all genes of a similar level as the controls."""
    sets = gene_sets(genes) if isinstance(genes, str) else tuple(genes)
    if len(sets) != 2 or any(isinstance(names, str) for names in sets):
        raise ValueError("growth_genes must be 'human', 'mouse' or two lists: proliferation genes, apoptosis genes.")

    _, values = matrix.subsample()
    normaliser = Normaliser.fit(values, matrix.kind)
    bins = _expression_bins(column_moments(normaliser(values))[0])
    proliferation = _score_weights(list(sets[0]), "proliferation", matrix, bins)
    apoptosis = _score_weights(list(sets[1]), "apoptosis", matrix, bins)
    weights = np.column_stack([proliferation, apoptosis])
    (scores,) = matrix.map_chunks(lambda chunk: [normaliser(chunk) @ weights])
    return scores.astype(np.float32)


def daily_rates(scores: np.ndarray) -> np.ndarray:
    """The birth-death model of Waddington-OT: log growth a day, from the two columns of :func:`gene_scores`."""
    birth = _logistic(scores[:, 0], *constants.BIRTH_CURVE)
    death = _logistic(scores[:, 1], *constants.DEATH_CURVE)
    return np.asarray(constants.RATE_RANGE * (birth - death))


def population_ratios(sizes: Mapping[Time, float] | None, timeline: Timeline) -> np.ndarray:
    """The factor by which the whole population grows on each step; 1 if no sizes are known."""
    if sizes is None:
        return np.ones(len(timeline) - 1)
    ordered_sizes = np.full(len(timeline), np.nan)
    for time, size in dict(sizes).items():
        ordered_sizes[timeline.position(time)] = size
    is_invalid = ~_is_positive(ordered_sizes)
    if is_invalid.any():
        times = examples(timeline.labels[is_invalid])
        raise ValueError(f"population_sizes needs a positive size for every time, but has none for {times}.")
    return np.asarray(ordered_sizes[1:] / ordered_sizes[:-1])


def describe(source: str, prior: str | None, lineage_key: str | None, scale: str) -> str:
    """Say where growth came from. `source` lists its origins, and `scale` is ``"relative"`` or ``"absolute"``."""
    if source == "unknown":
        return "unknown, as nothing in the data tells it from movement; all cells of a time point grow alike"
    words = {
        "genes": f"cell-cycle and apoptosis genes ({prior})",
        "clones": f"the clones in obs[{lineage_key!r}]",
        "the user": f"the user's obs[{prior!r}]",
        "shares": "the shares of lineages and branches",
    }
    origins = " and ".join(words[origin] for origin in source.split(", "))
    text = f"{scale}, from {origins}"
    if source == "shares":
        text += " alone, so it may be uneven sampling; along a lineage it is unknown"
    return text


def _is_auto(genes: GrowthGenes | None) -> bool:
    return isinstance(genes, str) and genes == "auto"


def _is_off(genes: object) -> bool:
    if isinstance(genes, str):
        return genes == "none"
    return genes is None or genes is False


def _is_positive(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.isfinite(values) & (values > 0))


def _check_organism(organism: str) -> None:
    if organism not in _ORGANISMS:
        raise ValueError(
            f"growth_genes must be 'auto', 'human', 'mouse', None or two lists of genes, not {organism!r}."
        )


def _detect_organism(matrix: Matrix) -> str | None:
    """The species whose lists the matrix holds, by the spelling of its genes; `None` if it holds too few of them."""
    if matrix.kind == "scaled":
        return None
    feature_names = aliases(matrix.var)
    spellings = set(np.concatenate(feature_names))

    def n_exact_matches(organism: str) -> int:
        proliferation, _ = gene_sets(organism)
        return len(spellings.intersection(proliferation))

    organism = max(_ORGANISMS, key=n_exact_matches)
    for names in gene_sets(organism):
        columns = match_genes([np.array(names, dtype=object)], feature_names)
        if (columns >= 0).mean() < constants.MIN_DEFAULT_GENE_SHARE:
            return None
    return organism


def _column_rates(adata: AnnData, key: str) -> np.ndarray:
    """Log growth rates, from a column of factors by which a cell multiplies in a unit of time."""
    values = obs_column(adata, key, "growth_key").astype(object)
    factors = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float)
    is_invalid = ~_is_positive(factors)
    if is_invalid.any():
        raise ValueError(
            f"obs[{key!r}] must be a positive factor, 1 for no growth, but is not for {is_invalid.sum():,} cells: "
            f"{examples(adata.obs_names[is_invalid])}. Fix those values."
        )
    return np.asarray(np.log(factors))


def _logistic(scores: np.ndarray, centre: float, width: float) -> np.ndarray:
    """A logistic curve from 0 to 1, whose slope at `centre` is 1 / `width`."""
    return np.asarray(expit((scores - centre) * 4 / width))


def _expression_bins(means: np.ndarray) -> np.ndarray:
    """Each gene's bin, among bins of equal size by mean expression."""
    n_genes = len(means)
    n_bins = min(constants.N_EXPRESSION_BINS, 1 + n_genes // constants.GENES_PER_BIN)
    ranks = means.argsort(kind="stable").argsort()
    return np.asarray(ranks * n_bins // n_genes)


def _score_weights(names: list[str], role: str, matrix: Matrix, bins: np.ndarray) -> np.ndarray:
    """Weights on all genes that give a set's mean expression, less that of the other genes in the same bins."""
    matches = match_genes([np.array(names, dtype=object)], aliases(matrix.var))
    columns = np.setdiff1d(matches, [-1])
    n_needed = max(1, min(constants.MIN_SCORE_GENES, len(names)))
    if len(columns) < n_needed:
        wanted = examples(names[:3])
        present = examples(matrix.names[:3])
        raise ValueError(
            f"Only {len(columns)} of the {len(names)} {role} genes, such as {wanted}, "
            f"are among the features, such as {present}. "
            "Add the column gene_symbols to .var, give lists of your own, or leave growth_genes out."
        )
    logger.info("The growth prior uses %d of the %d %s genes.", len(columns), len(names), role)

    is_member = np.isin(np.arange(len(bins)), columns)
    n_members = np.bincount(bins, is_member)
    n_controls = np.bincount(bins, ~is_member)
    control_weights = -(n_members / np.maximum(n_controls, 1))
    return np.where(is_member, 1, control_weights[bins]) / len(columns)
