"""From a time course's AnnData to the state that prediction needs."""

from dataclasses import dataclass

import numpy as np
from anndata import AnnData
from scipy import sparse

from scgenot._messages import not_found
from scgenot._records import among
from scgenot.checks.verdict import Evidence
from scgenot.core.subproblem import Side
from scgenot.core.subsample import spread_subset
from scgenot.pp.choose import check_rep
from scgenot.pp.expression import Decoder
from scgenot.problems.masses import growth
from scgenot.problems.masses.lineage_graph import LineageGraph
from scgenot.problems.reference import Labeller, Novelty, check_sizes, column, optional_labels
from scgenot.problems.temporal import roots, verdict
from scgenot.problems.temporal.dynamics import Snapshot, TemporalState
from scgenot.problems.temporal.options import TemporalParams, TemporalSetup
from scgenot.problems.temporal.steps import Step, build_steps, structure
from scgenot.problems.times import Timeline

# Cells of a time point that a model keeps, to generate populations from: as many as one coupling holds.
_KEPT_CELLS = 4096


@dataclass(frozen=True)
class TemporalData:
    """The steps to solve, the checks of the samples, and the training cells' gene scores if a prior uses them."""

    steps: list[Step]
    evidence: Evidence
    scores: np.ndarray | None


def prepare_state(adata: AnnData, setup: TemporalSetup) -> tuple[TemporalParams, TemporalState, TemporalData]:
    """Check the options, fit one representation for all time points, and map their lineages."""
    timeline = Timeline.fit(column(adata, setup.time_key, "time_key"), setup.time_key)
    check_rep(adata, setup.use_rep, "adata", "use_rep")
    labels = optional_labels(adata, setup.label_key)
    if setup.graph_key is not None and setup.graph_key not in adata.obsp:
        raise not_found("The graph_key", setup.graph_key, "adata.obsp", adata.obsp)
    start = None if setup.root is None else roots.find(adata, setup.root, setup.label_key)
    prior = growth.Prior.of_column(adata, setup.growth_key, setup.growth_genes)
    ratios = growth.population_ratios(setup.population_sizes, timeline)
    shape, clones = structure(adata, setup.spatial_key, setup.lineage_key)
    cells = setup.embed(adata, [setup.time_key])
    rep, x, empty = cells.rep, cells.x, cells.empty
    prior = prior or growth.Prior.of_genes(cells.matrix, setup.growth_genes, timeline)
    times = np.where(empty, -1, timeline.positions(adata.obs[setup.time_key]))
    members = [np.flatnonzero(times == time) for time in range(len(timeline))]
    check_sizes({f"time {label}": len(rows) for label, rows in zip(timeline.labels, members, strict=True)})
    graph = None if setup.graph_key is None else sparse.csr_array(adata.obsp[setup.graph_key])
    lineages, snapshots = LineageGraph.fit(x, members, start), []
    for rows in members:
        labeller = None if labels is None or (labels.codes[rows] < 0).all() else Labeller.fit(x[rows], labels[rows])
        kept = rows[spread_subset(x[rows], _KEPT_CELLS, np.random.default_rng(0))]
        snapshots.append(Snapshot(len(rows), x[kept], labeller, Novelty.fit(x[rows])))
    params = among(
        TemporalParams,
        vars(setup),
        use_rep=rep.name,
        times=timeline.labels.tolist(),
        time_values=timeline.values.tolist(),
        time_unit=timeline.unit or "unit",
        growth_prior=None if prior is None else prior.setting,
        growth="relative" if setup.population_sizes is None else "absolute",
        root_taken=roots.describe(lineages.roots, start, labels, adata.obs_names, x),
    )
    names = None if labels is None else labels.categories.to_numpy(dtype=str)
    data = TemporalData(
        build_steps(Side(x, None, shape, labels=clones), members, timeline, prior, lineages, graph),
        verdict.check_snapshots(cells.checks, members, timeline, shape is None and clones is None),
        None if prior is None else prior.scores,
    )
    return params, TemporalState(rep, Decoder.fit(cells.matrix, x, rep), timeline, snapshots, names, ratios), data
