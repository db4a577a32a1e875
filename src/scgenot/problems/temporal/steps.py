"""A time course as the core's problem: one subproblem for each pair of consecutive time points."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._labels import as_labels
from scgenot._messages import not_found
from scgenot.core.subproblem import Graph, Side, Subproblem
from scgenot.pp.stored import Stored, find_obsm
from scgenot.problems.masses.clones import LEAST_CLONES, Clones
from scgenot.problems.masses.growth import Prior
from scgenot.problems.masses.lineage_graph import LineageGraph
from scgenot.problems.times import Timeline

# In units of the default blur, a hundredth of the mean cost: the price of changing lineage, and of a nat of surprise.
_PENALTY, _SURPRISE = 400, 15
# A move that clones make half as often again as chance would is no move out of a lineage, whatever the graph says.
_SHOWN = -0.4
# Factors that scatter less than this are the chance of sampling.
_LEAST_CHANGE = 0.03


def step_context(step: int, n_times: int) -> np.ndarray:
    """What tells the networks which step a cell is on."""
    return np.asarray(3 * (np.arange(n_times - 1) == step).astype(np.float32)[: (n_times - 1) * (n_times > 2)])


def structure(
    adata: AnnData, spatial_key: str | None, lineage_key: str | None
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Coordinates for the quadratic term, and clones that tie cells across time; each `None` if there are none."""
    parts, clones = [], None
    if spatial_key is not None:
        key = find_obsm(adata, spatial_key)
        if key is None:
            raise not_found("The spatial_key", spatial_key, "adata.obsm", adata.obsm)
        parts.append(Stored.fit(adata, key).transform(adata))
    if lineage_key is not None and lineage_key in adata.obs:
        clones = np.asarray(as_labels(adata.obs[lineage_key]).codes, dtype=np.int64)
    elif lineage_key is not None:
        if lineage_key not in adata.obsm:
            raise not_found("The lineage_key", lineage_key, "adata.obs or .obsm", [*adata.obs, *adata.obsm])
        sites = adata.obsm[lineage_key]
        sites = pd.DataFrame(sites.toarray() if hasattr(sites, "toarray") else np.asarray(sites)).apply(_filled)
        # Squared distances between one-hot sites are twice the Hamming distance.
        parts.append(pd.get_dummies(sites, columns=list(sites)).to_numpy(np.float32))
    scaled = [part / np.sqrt(part.var(axis=0).sum() or 1.0) for part in parts]
    return (np.hstack(scaled) if parts else None), clones


def _filled(site: pd.Series) -> pd.Series:
    """A site's states, with those that were not read drawn from the others, so that they agree only by chance."""
    missing = (site.isna() | site.astype(str).isin(["-1", "-1.0", "-", ""])).to_numpy()
    states = pd.factorize(site)[0]
    rng = np.random.default_rng(int(site.name))
    states[missing] = 0 if missing.all() else rng.choice(states[~missing], missing.sum())
    return pd.Series(states)


@dataclass(frozen=True)
class Step:
    """One subproblem with its prior, the factors that keep its cells in their lineages, and where each came from.

    `penalties` are the lineage graph's, and `surprise` is what clones add to them.
    """

    subproblem: Subproblem
    factors: np.ndarray
    penalties: np.ndarray
    surprise: np.ndarray | None
    origin: str | None

    def weighted(self, estimate: bool) -> Subproblem:
        """The subproblem to solve. To `estimate` is to change masses and charge penalties as the lineage graph says."""
        source, penalties = self.subproblem.source, _PENALTY * self.penalties * estimate
        if self.surprise is not None:
            penalties = penalties + _SURPRISE * self.surprise
        if estimate and self.changes_mass:
            source = replace(source, weights=source.masses * self.factors)
        return replace(
            self.subproblem,
            source=source,
            penalties=penalties / np.float32(len(penalties)) if penalties.any() else None,
        )

    @property
    def changes_mass(self) -> bool:
        """Whether the shares of lineages or branches call for any growth."""
        return bool(np.log(self.factors).std() > _LEAST_CHANGE)


def build_steps(
    cells: Side,
    members: list[np.ndarray],
    timeline: Timeline,
    prior: Prior | None,
    lineages: LineageGraph,
    graph: Graph | None,
) -> list[Step]:
    """The steps between the cells `members` of each time. Clones replace a prior that the user did not ask for."""
    cells = replace(cells, clusters=lineages.codes)
    sides, steps = [cells.take(rows) for rows in members], []
    for step, duration in enumerate(np.diff(timeline.values)):
        (rows, later), (source, target) = members[step : step + 2], sides[step : step + 2]
        clones = None if cells.labels is None else Clones.of(cells.labels[rows], cells.labels[later])
        own, weights, surprise, origin = lineages, None, None, None
        if clones is not None and clones.n_linked >= LEAST_CLONES:
            # Many clones teach a rule for states. Tying each to its own few sisters would only add their noise.
            source, target = replace(source, labels=None), replace(target, labels=None)
            if np.log(learnt := clones.growth(lineages.codes[rows])).std() > _LEAST_CHANGE:
                weights, origin = learnt, "clones"
            surprise = clones.surprise(lineages.codes[rows], lineages.codes[later], lineages.penalties.shape[1])
            own = replace(lineages, penalties=lineages.penalties * (surprise > _SHOWN))
        if prior is not None and (prior.asked or weights is None):
            weights, origin = prior.masses(rows, duration), prior.origin
        source, both = replace(source, weights=weights), np.concatenate([rows, later])
        name = f"{timeline.labels[step]} to {timeline.labels[step + 1]}"
        subproblem = Subproblem(
            source, target, step_context(step, len(timeline)), None if graph is None else graph[both][:, both], name
        )
        steps.append(Step(subproblem, own.masses(rows, later, source.masses), own.penalties, surprise, origin))
    return steps
