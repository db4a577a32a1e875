"""``sg.tl.map_cells``: prepare, solve and predict in one call."""

from typing import Unpack

from anndata import AnnData

from scgenot._validation import Seed
from scgenot.core.options import SolverOptions
from scgenot.core.ot.costs import Cost
from scgenot.marginals.options import Composition
from scgenot.problems.base.slots import check_prediction
from scgenot.problems.base.tool import check_descriptions, check_solve_options, split_descriptions
from scgenot.problems.mapping.options import MappingParams, Resolution
from scgenot.problems.mapping.problem import MappingProblem

# What a user who gives one of these entries of ``params`` is likely to want.
_FIXES = {
    "source_layer": "Give slide_layer.",
    "target_layer": "Give reference_layer.",
    "genes": "To impute genes, call problem.impute(genes=...) after the fit.",
}


def map_cells(
    slide: AnnData,
    reference: AnnData,
    *,
    label_key: str | None = None,
    slide_key: str | None = None,
    spatial_key: str = "spatial",
    resolution: Resolution = "auto",
    batch_key: str | list[str] | None = None,
    n_comps: int = 30,
    slide_layer: str | None = None,
    reference_layer: str | None = None,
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
) -> MappingProblem:
    """Map the dissociated cells of `reference` onto a slide: labels for single cells, and proportions for spots.

    Parameters
    ----------
    slide
        Cells or spots with positions, on one slide or several; or a SpatialData with one table.
    reference
        Dissociated cells of the same tissue, which share some genes with the slide.
    label_key
        The column of the reference's ``.obs`` whose labels are mapped.
    slide_key
        The column of the slide's ``.obs`` that tells several slides apart.
    spatial_key
        The key of the slide's ``.obsm`` that holds the positions, in two or three dimensions.
    resolution
        ``"cells"`` if the slide holds single cells, ``"spots"`` if it holds mixtures of cells, or ``"auto"``.
    batch_key
        One or more columns of either side or both, whose batch effects are removed before cells are matched.
    n_comps
        The number of principal components of each side.
    slide_layer, reference_layer
        A layer, ``"raw"`` or ``"X"``. By default counts are looked for.
    n_samples
        Predictions drawn for each cell.
    key_added
        What stands for ``genot`` in the names of the results.
    composition
        Whether cell types may be more common in one sample than in the other. ``"estimate"`` finds their proportions
        before cells are matched, and ``"same"`` takes them to be equal. ``"auto"`` estimates, unless you give a τ
        below 1, any τ for the estimated side (the target of a translation, and else the source), or a preset.
    alpha
        How much it counts that similar cells stay similar, from 0 to 1: the weight of the Gromov-Wasserstein term.
    epsilon
        How loosely cells are matched: the entropic regularisation, as a share of the mean cost.
    tau_a, tau_b
        How far the source's and the target's cells may multiply or vanish: 1 is not at all, and less is more.
    cost
        How unlike two cells are: ``"sq_euclidean"``, ``"cosine"``, ``"geodesic"``, or a function of two vectors.
    rng
        A seed or a generator.
    **solver
        The other :class:`~scgenot.core.options.Options`, and ``preset="paper"`` for the published network and loop.

    Returns
    -------
    The fitted problem. It writes what :func:`translate` writes, with the slide as source and the reference as target.
    For spots, ``.obsm["genot_probabilities"]`` holds the types' proportions, and ``["genot_lower"]`` and
    ``["genot_upper"]`` their 90% intervals; ``.obs["genot_label"]`` and ``["genot_confidence"]`` are the commonest type
    and its proportion.

    Examples
    --------
    >>> import scgenot as sg
    >>> slide, reference = sg.datasets.simulate_slides(600, n_genes=100, n_reference=500)
    >>> problem = sg.tl.map_cells(slide, reference, label_key="cell_type")
    >>> problem.diagnostics["verdict"]
    'trusted'
    """
    options, descriptions = split_descriptions(solver, MappingParams)
    options.update(composition=composition, alpha=alpha, epsilon=epsilon, tau_a=tau_a, tau_b=tau_b, cost=cost)
    check_solve_options(map_cells, options)
    check_prediction(n_samples, key_added, rng)

    problem = MappingProblem(slide, reference)
    problem.prepare(
        label_key=label_key,
        slide_key=slide_key,
        spatial_key=spatial_key,
        resolution=resolution,
        batch_key=batch_key,
        n_comps=n_comps,
        slide_layer=slide_layer,
        reference_layer=reference_layer,
    )
    check_descriptions(descriptions, problem._params, _FIXES)

    problem.solve(rng=rng, **options)
    problem.predict(n_samples=n_samples, key_added=key_added, rng=rng)
    return problem
