"""A time course as the core's problem: one leg for each pair of consecutive time points."""

from dataclasses import replace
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
from scgenot.problems.temporal.growth import prior_masses
from scgenot.problems.temporal.times import Timeline

_TAU = 0.98
# A graph is a noisy ruler, so its plan needs more blur; and its far costs are lower, so its mass must yield sooner.
_GEODESIC = {"epsilon": 0.03, "tau_a": 0.93}
_ALPHA = 0.5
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


def build_legs(
    cells: Side, members: list[np.ndarray], timeline: Timeline, rates: np.ndarray | None, names: pd.Index, graph: Any
) -> list[Leg]:
    """The legs between the cells `members` of each time. `rates` are prior log growth rates for all `cells`."""
    sides, legs = [cells.take(rows) for rows in members], []
    for step, duration in enumerate(np.diff(timeline.values)):
        rows, both = members[step], np.concatenate(members[step : step + 2])
        source = replace(
            sides[step], weights=None if rates is None else prior_masses(rates[rows], duration, names[rows])
        )
        name = f"{timeline.labels[step]} to {timeline.labels[step + 1]}"
        joint = None if graph is None else graph[both][:, both]
        legs.append(Leg(source, sides[step + 1], step_context(step, len(timeline)), joint, name))
    return legs


def complete(legs: list[Leg], options: dict[str, Any]) -> dict[str, Any]:
    """The solver's options, with the defaults of a time course."""
    fused = legs[0].source.quadratic is not None
    if options.get("alpha", 0) > 0 and not fused:
        raise ValueError(
            "alpha weighs positions or barcodes against expression. Give spatial_key or lineage_key, or no alpha."
        )
    defaults = {"tau_a": _TAU} | (
        {"alpha": _ALPHA, "source_cost": "sq_euclidean", "target_cost": "sq_euclidean"} if fused else {}
    )
    if "cost" not in options and "preset" not in options:
        k = Options.parse(options).n_neighbors
        small = all(len(leg.source) + len(leg.target) <= _MOST_FOR_GEODESIC for leg in legs)
        geodesic = legs[0].graph is not None or (small and all(_overlap(leg, k) for leg in legs))
        defaults["cost"] = "geodesic" if geodesic else "sq_euclidean"
        reason = "they are too large for a quick graph" if not small else "they do not overlap in a neighbour graph"
        logger.info(
            "Time points are joined by %s.", "the geodesic cost" if geodesic else f"squared distances: {reason}"
        )
    if (defaults | options).get("cost") == "geodesic" and not fused and "scale_cost" not in options:
        defaults |= _GEODESIC
    if (defaults | options).get("cost") == "sq_euclidean" and not {"tau_a", "tau_b"} & set(options):
        defaults["free_shift"] = True
    return defaults | options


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
