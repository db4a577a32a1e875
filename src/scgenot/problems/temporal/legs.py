"""A time course as the core's problem: one leg for each pair of consecutive time points."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.sparse import csgraph

from scgenot._labels import as_labels
from scgenot._messages import logger, not_found
from scgenot.core.geodesic import neighbor_graph
from scgenot.core.legs import Leg, Side
from scgenot.core.options import Options
from scgenot.pp.representations import Stored, find_obsm
from scgenot.problems.temporal.clones import LEAST_CLONES, Clones
from scgenot.problems.temporal.growth import Prior
from scgenot.problems.temporal.landscape import Landscape
from scgenot.problems.temporal.times import Timeline

# A graph is a noisy ruler, so its plan needs more blur.
_GEODESIC_BLUR = 0.03
# In units of the default blur, a hundredth of the mean cost: the toll for changing lineage, and for a nat of surprise.
_TOLL, _SURPRISE = 400, 15
# Factors that scatter less than this are the chance of sampling.
_LEAST_CHANGE = 0.03
_ALPHA = 0.5
# In fewer dimensions paths take many hops, over which the heat kernel's cost is concave: some cells stay, others leap.
_LEAST_FOR_GEODESIC = 10
_MOST_FOR_GEODESIC = 20_000
_NEAR_HOPS, _NEAR_SHARE = 3, 0.9


def step_context(step: int, n_times: int) -> np.ndarray:
    """What tells the networks which step a cell is on."""
    return 3 * (np.arange(n_times - 1) == step).astype(np.float32)[: (n_times - 1) * (n_times > 2)]


def structure(adata: AnnData, spatial_key: str | None, lineage_key: str | None) -> tuple[Any, Any]:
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
        sites = pd.DataFrame(sites.toarray() if hasattr(sites, "toarray") else sites)
        # Squared distances between one-hot sites are twice the Hamming distance.
        parts.append(pd.get_dummies(sites, columns=list(sites)).to_numpy(np.float32))
    scaled = [part / np.sqrt(part.var(axis=0).sum() or 1.0) for part in parts]
    return (np.hstack(scaled) if parts else None), clones


@dataclass(frozen=True)
class Step:
    """One leg with its prior, the factors that keep its cells in their lineages, and where each came from.

    `tolls` are the landscape's, and `surprise` is what clones add to them.
    """

    leg: Leg
    factors: np.ndarray
    tolls: np.ndarray
    surprise: np.ndarray | None
    origin: str | None

    def weighted(self, estimate: bool) -> Leg:
        """The leg to solve. To `estimate` is to change masses and charge tolls as the landscape says."""
        source, tolls = self.leg.source, _TOLL * self.tolls * estimate
        if self.surprise is not None:
            tolls = tolls + _SURPRISE * self.surprise
        if estimate and self.changes_mass:
            source = replace(source, weights=source.masses * self.factors)
        return replace(self.leg, source=source, tolls=tolls / np.float32(len(tolls)) if tolls.any() else None)

    @property
    def changes_mass(self) -> bool:
        """Whether the shares of lineages or branches call for any growth."""
        return bool(np.log(self.factors).std() > _LEAST_CHANGE)


def build_steps(
    cells: Side, members: list[np.ndarray], timeline: Timeline, prior: Prior | None, landscape: Landscape, graph: Any
) -> list[Step]:
    """The steps between the cells `members` of each time. Clones replace a prior that the user did not ask for."""
    cells = replace(cells, clusters=landscape.codes)
    sides, steps = [cells.take(rows) for rows in members], []
    for step, duration in enumerate(np.diff(timeline.values)):
        (rows, later), (source, target) = members[step : step + 2], sides[step : step + 2]
        clones = None if cells.labels is None else Clones.of(cells.labels[rows], cells.labels[later])
        weights = surprise = origin = None
        if clones is not None and clones.n_linked >= LEAST_CLONES:
            # Many clones teach a rule for states. Tying each to its own few sisters would only add their noise.
            source, target = replace(source, labels=None), replace(target, labels=None)
            if np.log(learnt := clones.growth(landscape.codes[rows])).std() > _LEAST_CHANGE:
                weights, origin = learnt, "clones"
            surprise = clones.surprise(landscape.codes[rows], landscape.codes[later], landscape.tolls.shape[1])
        if prior is not None and (prior.asked or weights is None):
            weights, origin = prior.masses(rows, duration), prior.origin
        source, both = replace(source, weights=weights), np.concatenate([rows, later])
        name = f"{timeline.labels[step]} to {timeline.labels[step + 1]}"
        leg = Leg(
            source, target, step_context(step, len(timeline)), None if graph is None else graph[both][:, both], name
        )
        steps.append(Step(leg, landscape.masses(rows, later, source.masses), landscape.tolls, surprise, origin))
    return steps


def complete(legs: list[Leg], options: dict[str, Any]) -> dict[str, Any]:
    """The solver's options, with the defaults of a time course."""
    fused = legs[0].source.quadratic is not None
    if options.get("alpha", 0) > 0 and not fused:
        raise ValueError(
            "alpha weighs positions or barcodes against expression. Give spatial_key or lineage_key, or no alpha."
        )
    defaults: dict[str, Any] = (
        {"alpha": _ALPHA, "source_cost": "sq_euclidean", "target_cost": "sq_euclidean"} if fused else {}
    )
    if "cost" not in options and "preset" not in options:
        reason = None if legs[0].graph is not None else _against_geodesic(legs, Options.parse(options).n_neighbors)
        defaults["cost"] = "sq_euclidean" if reason else "geodesic"
        logger.info("Time points are joined by %s.", f"squared distances: {reason}" if reason else "the geodesic cost")
    if (defaults | options).get("cost") == "geodesic" and not fused and not {"scale_cost", "preset"} & set(options):
        defaults["epsilon"] = _GEODESIC_BLUR
    return defaults | options


def _against_geodesic(legs: list[Leg], k: int) -> str | None:
    """Why a neighbour graph would be a poor ruler here, if it would."""
    if legs[0].source.points.shape[1] < _LEAST_FOR_GEODESIC:
        return "they have few dimensions"
    if any(len(leg.source) + len(leg.target) > _MOST_FOR_GEODESIC for leg in legs):
        return "they are too large for a quick graph"
    return None if all(_overlap(leg, k) for leg in legs) else "they do not overlap in a neighbour graph"


def _overlap(leg: Leg, k: int) -> bool:
    """Whether nearly every cell is a few hops from the other time point.

    Elsewhere all paths between the two run through the same few edges, and a geodesic says nothing about who is whose.
    """
    n, points = len(leg.source), np.vstack([leg.source.points, leg.target.points])
    if min(n, len(points) - n) < 5 * k:
        return False
    graph = neighbor_graph(points, k, np.random.default_rng(0))
    sides = np.split(np.arange(len(points)), [n])
    hops = (csgraph.dijkstra(graph, indices=b, unweighted=True, min_only=True)[a] for a, b in (sides, sides[::-1]))
    return all((distance <= _NEAR_HOPS).mean() >= _NEAR_SHARE for distance in hops)
