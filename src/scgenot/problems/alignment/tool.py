"""``sg.tl.align``: prepare, solve and predict in one call."""

from typing import Unpack

from anndata import AnnData

from scgenot._keys import Keys
from scgenot._validation import Seed
from scgenot.core.options import SolverOptions
from scgenot.core.ot.costs import Cost
from scgenot.marginals.options import Composition
from scgenot.pp.fitting import Rep
from scgenot.problems.alignment.options import AlignmentParams, WarpOption, solver_options
from scgenot.problems.alignment.problem import AlignmentProblem
from scgenot.problems.base.slots import check_prediction
from scgenot.problems.base.tool import check_solve_options, split_descriptions


def align(
    adata: AnnData,
    slide_key: str,
    reference: str | int | None = None,
    *,
    spatial_key: str = "spatial",
    sequential: bool | None = None,
    warp: WarpOption = "auto",
    mirror: bool = True,
    rescale: bool = True,
    label_key: str | None = None,
    use_rep: Rep = "auto",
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
    rng: Seed = 0,
    **solver: Unpack[SolverOptions],
) -> AlignmentProblem:
    """Bring slides into the frame of one of them, and find each spot's partners there.

    Slides may be turned, mirrored, cut, bent, and in other units. The options from `composition` on concern only the
    partners, and ``composition="estimate"`` is refused.

    Parameters
    ----------
    adata
        The spots or cells of all slides, or a SpatialData with one table of them.
    slide_key
        The column of ``.obs`` that names each spot's slide. The order of its categories is the order of the slides.
    reference
        The slide whose frame and units the results have, and on which partners lie. By default the first.
    spatial_key
        The positions in ``.obsm``. A third column must be constant on each slide, and stays as it is.
    sequential
        Whether each slide is aligned to its neighbour, as suits serial sections, or straight to the reference. By
        default in sequence, unless you name a `reference`.
    warp
        Whether slides may bend. ``"auto"`` lets them as far as held-out genes favour it.
    mirror
        Whether a slide may have been turned over.
    rescale
        Whether slides may differ in their units or their size.
    label_key
        The column of ``.obs`` whose labels on the reference are given to each spot by its partners.
    use_rep
        The coordinates of partners: ``"auto"``, a key of ``.obsm``, or another choice of
        :func:`scgenot.pp.fit_representation`. Poses always come from the genes.
    n_comps, vae_epochs
        The size of a representation that is computed, and the training of a VAE.
    layer
        A layer, ``"raw"`` or ``"X"``. By default counts are looked for.
    n_samples
        Partners drawn for each spot.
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
    The fitted problem. It writes ``.obsm["spatial_genot"]``, ``.obs["genot_position_uncertainty"]``,
    ``["genot_unmatched"]`` and ``.uns["genot"]``. For the partners it writes ``.obsm["X_genot"]``,
    ``["X_genot_start"]``, ``.obs["genot_uncertainty"]``, ``["genot_cos_var"]``, ``["genot_growth"]`` and
    ``["genot_novelty"]``; with a `label_key` also ``.obsm["genot_probabilities"]``, ``.obs["genot_label"]`` and
    ``["genot_confidence"]``; and ``["genot_empty"]`` if some spots have no counts. The reference's spots keep their
    positions, and get no partners.

    Examples
    --------
    >>> import scgenot as sg
    >>> adata, _ = sg.datasets.simulate_slides(400, n_slides=2, n_genes=60)
    >>> problem = sg.tl.align(adata, "slide")
    >>> adata.obsm["spatial_genot"].shape
    (800, 2)
    """
    options, _ = split_descriptions(solver, AlignmentParams)
    options.update(alpha=alpha, epsilon=epsilon, tau_a=tau_a, tau_b=tau_b, cost=cost)
    check_solve_options(align, options | {"composition": composition})
    solver_options(composition, options)
    check_prediction(n_samples, key_added, rng)
    if spatial_key == Keys(key_added).positions:
        raise ValueError(f"The results would replace their own input, .obsm[{spatial_key!r}]. Give another key_added.")

    problem = AlignmentProblem(adata)
    problem.prepare(
        slide_key,
        reference,
        spatial_key=spatial_key,
        sequential=sequential,
        warp=warp,
        mirror=mirror,
        rescale=rescale,
        label_key=label_key,
        use_rep=use_rep,
        n_comps=n_comps,
        layer=layer,
        vae_epochs=vae_epochs,
    )
    problem.solve(composition=composition, rng=rng, **options)
    problem.predict(n_samples=n_samples, key_added=key_added, rng=rng)
    return problem
