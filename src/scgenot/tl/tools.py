"""The one-call tools. A test holds their signatures to the options that they pass on."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from scgenot._checks import Seed
from scgenot._docs import documented
from scgenot._records import among, field_names
from scgenot.core.costs import Cost
from scgenot.core.options import Options, SolverOptions, check_names
from scgenot.metrics.labels import Allowed
from scgenot.pp.choose import Rep
from scgenot.pp.genes import Genes
from scgenot.problems.base import Problem
from scgenot.problems.masses import Composition, estimates
from scgenot.problems.masses.growth import GrowthGenes
from scgenot.problems.one_space import OneSpaceSetup
from scgenot.problems.perturbation.options import PerturbationSetup
from scgenot.problems.perturbation.problem import PerturbationProblem
from scgenot.problems.slots import check_prediction
from scgenot.problems.temporal.options import TemporalParams, TemporalSetup
from scgenot.problems.temporal.prediction import journeys
from scgenot.problems.temporal.problem import TemporalProblem
from scgenot.problems.temporal.roots import Root
from scgenot.problems.times import Time
from scgenot.problems.translation.modalities import MuData
from scgenot.problems.translation.options import TranslationParams, TranslationSetup
from scgenot.problems.translation.problem import TranslationProblem
from scgenot.tl.descriptions import check_descriptions, target_of


@documented(sides=TranslationProblem, setup=TranslationSetup, solve=Problem.solve)
def translate(
    source: AnnData | MuData,
    target: AnnData | Sequence[str] | None = None,
    *,
    source_rep: Rep = "auto",
    target_rep: Rep = "auto",
    shared_rep: str | None = "auto",
    genes: Genes | None = None,
    label_key: str | None = None,
    pairs: ArrayLike | None = None,
    match_labels: bool = False,
    batch_key: str | list[str] | None = None,
    n_comps: int = 30,
    source_layer: str | None = None,
    target_layer: str | None = None,
    vae_epochs: int | None = None,
    composition: Composition = "auto",
    alpha: float | None = None,
    epsilon: float | None = None,
    tau_a: float | None = None,
    tau_b: float | None = None,
    cost: Cost | None = None,
    n_samples: int = 30,
    key_added: str = "genot",
    rng: Seed = 0,
    **solver: Unpack[SolverOptions],
) -> TranslationProblem:
    """Place each cell of `source` among the cells of `target`, another assay of other cells.

    Parameters
    ----------
    {sides}
    {setup}
    {n_samples}
    {key_added}
    {solve}

    Returns
    -------
    The fitted problem. It writes into `source` ``.obsm["X_genot"]``, ``.obs["genot_uncertainty"]``,
    ``["genot_cos_var"]``, ``["genot_growth"]``, ``["genot_novelty"]`` and ``.uns["genot"]``; with a `label_key` also
    ``.obsm["genot_probabilities"]``, ``.obs["genot_label"]`` and ``["genot_confidence"]``; with shared features
    ``["genot_unmatched"]``; and ``["genot_empty"]`` if some cells have no counts.
    The target gets its own coordinates in ``.obsm["X_genot"]``, and ``.uns["genot"]``.

    Examples
    --------
    {translation}
    >>> problem.diagnostics["verdict"]
    'trusted'
    """
    solving, setup = _solving(locals(), TranslationParams), among(TranslationSetup, locals())
    problem = TranslationProblem(source, target_of(source, target, solver))._prepare(setup)
    check_descriptions(solver, problem._params)
    problem.solve(**solving).predict(n_samples=n_samples, key_added=key_added, rng=rng)
    return problem


@documented(data=TemporalProblem, setup=TemporalSetup, space=OneSpaceSetup, solve=Problem.solve)
def temporal(
    adata: AnnData,
    time_key: str,
    *,
    use_rep: Rep = "auto",
    label_key: str | None = None,
    growth_key: str | None = None,
    growth_genes: GrowthGenes | None = "auto",
    population_sizes: Mapping[Time, float] | None = None,
    spatial_key: str | None = None,
    lineage_key: str | None = None,
    graph_key: str | None = None,
    root: Root | None = None,
    allowed: Allowed | None = None,
    group_key: str | None = None,
    replicate_key: str | None = None,
    n_comps: int = 30,
    layer: str | None = None,
    vae_epochs: int | None = None,
    composition: Composition = "auto",
    alpha: float | None = None,
    epsilon: float | None = None,
    tau_a: float | None = None,
    tau_b: float | None = None,
    cost: Cost | None = None,
    n_samples: int = 30,
    key_added: str = "genot",
    source: Time | None = None,
    target: Time | None = None,
    rng: Seed = 0,
    **solver: Unpack[SolverOptions],
) -> TemporalProblem:
    """Find each cell's descendants at the next time point, and its growth.

    Parameters
    ----------
    {data}
    {setup}
    {space}
    {n_samples}
    {key_added}
    {journey}
    {solve}

    Returns
    -------
    The fitted problem. It writes ``.obsm["X_genot"]``, ``["X_genot_start"]``, ``.obs["genot_uncertainty"]``,
    ``["genot_cos_var"]``, ``["genot_growth"]``, ``["genot_growth_rate"]``, ``["genot_fate_entropy"]``,
    ``["genot_novelty"]`` and ``.uns["genot"]``;
    with a `label_key` also ``.obsm["genot_probabilities"]``, ``.obs["genot_label"]`` and
    ``["genot_confidence"]``; with a prior from genes ``["genot_proliferation"]`` and ``["genot_apoptosis"]``; and
    ``["genot_empty"]`` if some cells have no counts. Cells of the last time point get NaN and no label.

    Examples
    --------
    {time_course}
    >>> int(adata.obs["genot_growth"].count())
    400
    """
    solving, setup = _solving(locals(), TemporalParams), among(TemporalSetup, locals())
    problem = TemporalProblem(adata)._prepare(setup)
    check_descriptions(solver, problem._params)
    journeys(problem._state.timeline, adata, source, target, select=True)
    problem.solve(**solving).predict(n_samples=n_samples, key_added=key_added, rng=rng, source=source, target=target)
    return problem


@documented(data=PerturbationProblem, setup=PerturbationSetup, space=OneSpaceSetup, solve=Problem.solve)
def perturb(
    adata: AnnData,
    perturbation_key: str,
    control: str | float | Sequence[str | float],
    *,
    use_rep: Rep = "auto",
    label_key: str | None = None,
    dose_key: str | None = None,
    group_key: str | None = None,
    replicate_key: str | None = None,
    descriptors: pd.DataFrame | Mapping[str, ArrayLike] | None = None,
    match_labels: bool = False,
    n_comps: int = 30,
    layer: str | None = None,
    vae_epochs: int | None = None,
    composition: Composition = "auto",
    alpha: float | None = None,
    epsilon: float | None = None,
    tau_a: float | None = None,
    tau_b: float | None = None,
    cost: Cost | None = None,
    n_samples: int = 30,
    key_added: str = "genot",
    perturbation: str | None = None,
    dose: float | None = None,
    rng: Seed = 0,
    **solver: Unpack[SolverOptions],
) -> PerturbationProblem:
    """Learn every perturbation, and predict the control cells' response to one.

    Parameters
    ----------
    {data}
    {setup}
    {space}
    {n_samples}
    {key_added}
    {treatment}
    {solve}

    Returns
    -------
    The fitted problem. It writes ``.obsm["X_genot"]``, ``["X_genot_start"]``, ``.obs["genot_uncertainty"]``,
    ``["genot_cos_var"]``, ``["genot_growth"]``, which is relative survival, ``["genot_novelty"]`` and
    ``.uns["genot"]``; with a `label_key`
    also ``.obsm["genot_probabilities"]``, ``.obs["genot_label"]`` and ``["genot_confidence"]``; and
    ``["genot_empty"]`` if some cells have no counts. Treated cells keep their own coordinates, and get
    ``["genot_responder"]``, the probability that they responded, and NaN elsewhere.

    Examples
    --------
    {screen}
    >>> len(adata.uns["genot"]["effects"])
    4
    """
    solving, setup = _solving(locals(), PerturbationSetup), among(PerturbationSetup, locals())
    problem = PerturbationProblem(adata)._prepare(setup)
    if perturbation is not None or dose is not None:
        problem._treatment(perturbation, dose)
    problem.solve(**solving)
    problem.predict(n_samples=n_samples, key_added=key_added, rng=rng, perturbation=perturbation, dose=dose)
    return problem


def _solving(arguments: Mapping[str, Any], params: type) -> dict[str, Any]:
    """The arguments of a tool that are for ``solve``. All are checked before any work starts.

    What ``params`` only says of the data is left to :func:`check_descriptions`, so that all of it can be given back.
    """
    descriptions = {*field_names(params), "problem", "version"}
    solver = {name: value for name, value in arguments["solver"].items() if name not in descriptions}
    check_names(solver, [*(name for name in arguments if name != "solver"), *Options.names()])
    solver |= {name: arguments[name] for name in Options.names() if name in arguments}
    estimates(arguments["composition"], solver, "tau_a")
    check_prediction(arguments["n_samples"], arguments["key_added"], arguments["rng"])
    return solver | {"composition": arguments["composition"], "rng": arguments["rng"]}
