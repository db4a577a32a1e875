"""The alignment of slides."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from scgenot._keys import Keys
from scgenot._labels import codes_among
from scgenot._messages import examples
from scgenot._text import PathLike
from scgenot._validation import Seed, as_generator, as_points
from scgenot.checks.fit import check_fit
from scgenot.checks.verdict import Evidence
from scgenot.core.model import GENOT, fitted_model
from scgenot.core.subproblem import Subproblem
from scgenot.marginals.options import Composition
from scgenot.pp.fitting import Rep
from scgenot.pp.matrix import has_matrix
from scgenot.pp.obs import obs_column, optional_labels
from scgenot.pp.positions import Slides, read_positions
from scgenot.pp.spatial_data import slide_table
from scgenot.problems.alignment import annotations, partners
from scgenot.problems.alignment.channels import split_components
from scgenot.problems.alignment.options import AlignmentParams, WarpOption, solver_options
from scgenot.problems.alignment.partners import AlignmentState, JointSpace
from scgenot.problems.alignment.stack import Stack, find_slide, read_sections
from scgenot.problems.alignment.verdict import judge
from scgenot.problems.base.classifier import LabelClassifier
from scgenot.problems.base.novelty import Novelty
from scgenot.problems.base.one_space import OneSpaceProblem
from scgenot.problems.base.problem import Solution
from scgenot.problems.base.summaries import Prediction, total_variance


@dataclass(frozen=True, kw_only=True)
class _Training:
    """Each slide against the reference, and what the checks of the input found."""

    subproblems: list[Subproblem]
    evidence: Evidence


class AlignmentProblem(OneSpaceProblem[AlignmentParams, AlignmentState, _Training]):
    """Bring slides into the frame of one of them, and find each spot's partners there.

    :func:`scgenot.tl.align` does it in one call.

    Parameters
    ----------
    adata
        The spots or cells of all slides, or a SpatialData with one table of them.
    """

    _PARAMS = AlignmentParams

    def __init__(self, adata: AnnData) -> None:
        super().__init__(slide_table(adata, "adata"))

    def prepare(
        self,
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
    ) -> Self:
        """Find each slide's pose. ``solve`` then fits the flow that gives partners.

        Parameters
        ----------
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

        Returns
        -------
        The problem. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> adata, _ = sg.datasets.simulate_slides(400, n_slides=2, n_genes=60)
        >>> sg.AlignmentProblem(adata).prepare("slide").poses()["mirrored"].tolist()
        [False, False]
        """
        adata = self._cells(None)
        obs_column(adata, slide_key, "slide_key")
        slides = read_sections(adata, spatial_key, slide_key)
        params = AlignmentParams(
            slide_key=slide_key,
            reference=slides.names[0] if reference is None else find_slide(reference, slides.names, "reference"),
            spatial_key=spatial_key,
            sequential=reference is None if sequential is None else sequential,
            warp=warp,
            mirror=mirror,
            rescale=rescale,
            label_key=label_key,
            use_rep=use_rep,
            n_comps=n_comps,
            layer=layer,
            vae_epochs=vae_epochs,
        )
        labels = optional_labels(adata, label_key)
        if labels is not None:
            labels = partners.reference_labels(labels, slides, params.reference)
        if not has_matrix(adata):
            raise ValueError("adata has no expression, and slides are aligned by their genes. Give the counts in .X.")
        embedding = params.embed(adata, None, slide_key)
        assert embedding.matrix is not None

        stack = Stack.fit(slides, split_components(embedding.matrix, slides), params)
        target_x = embedding.x[slides.rows(params.reference)]
        space = JointSpace.fit(target_x, stack)
        classifier = None
        if labels is not None:
            classifier = LabelClassifier.fit(space.join(target_x, stack.tissue.positions), labels)
        state = AlignmentState(
            rep=embedding.rep,
            decoder=None,
            stack=stack,
            space=space,
            variance=total_variance(target_x),
            novelty=Novelty.fit(embedding.x),
            classifier=classifier,
        )
        subproblems = partners.subproblems(stack, slides, embedding.x, space)
        return self._hold(params, state, _Training(subproblems=subproblems, evidence=embedding.evidence))

    def poses(self) -> pd.DataFrame:
        """How each slide was moved into the frame of the reference.

        Returns
        -------
        A row for each slide. Its x is negated if it is ``mirrored``; then it is turned by ``degrees`` from x towards
        y, multiplied by ``scale``, and moved by ``shift_x`` and ``shift_y``; ``warped`` says whether it also bends.
        ``correlation`` is that of held-out genes with the slide that it is ``aligned_to``, and ``tied_poses`` counts
        the other poses that fit about as well. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> adata, _ = sg.datasets.simulate_slides(400, n_slides=2, n_genes=60)
        >>> problem = sg.tl.align(adata, "slide")
        >>> problem.poses()["aligned_to"].tolist()
        ['slide 1', 'slide 1']
        """
        return self._state.stack.table()

    def move(self, points: ArrayLike, slide: str | int) -> np.ndarray:
        """Move any points of a slide, such as transcripts or an outline, into the frame of the reference.

        Parameters
        ----------
        points
            Points by x and y, in the frame and the units of that slide's spots. A third column stays as it is.
        slide
            The slide that they lie on.

        Returns
        -------
        The moved points. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> adata, _ = sg.datasets.simulate_slides(400, n_slides=2, n_genes=60)
        >>> problem = sg.tl.align(adata, "slide")
        >>> problem.move(adata.obsm["spatial"][-5:], "slide 2").shape
        (5, 2)
        """
        stack = self._state.stack
        slide = find_slide(slide, stack.names, "slide")
        points = as_points(points, "points", dtype=np.float64)
        if points.shape[1] not in (2, 3):
            raise ValueError(f"points has the shape {points.shape}. Give a row for each point, with its x and y.")
        return stack.move(points, slide)

    def transfer(self, key: str, adata: AnnData | None = None, *, source: str | int | None = None) -> pd.Series:
        """Carry an annotation of places, such as regions or a depth, from one slide to all others.

        Each spot gets the value of the nearest spot after alignment. For cell types, which differ between neighbours,
        give `label_key` to the fit instead.

        Parameters
        ----------
        key
            A column of ``.obs``, with labels or numbers.
        adata
            Spots of the slides of the fit, with those of `source`. By default the training spots.
        source
            The annotated slide. By default the reference.

        Returns
        -------
        A value for each spot, which is missing where `source` has no annotated tissue. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> adata, _ = sg.datasets.simulate_slides(400, n_slides=2, n_genes=60)
        >>> problem = sg.tl.align(adata, "slide")
        >>> adata.obs["region_of_first"] = problem.transfer("region")
        """
        stack = self._state.stack
        spots = self._cells(adata)
        values = obs_column(spots, key, "key")
        source = stack.reference if source is None else find_slide(source, stack.names, "source")
        slides = self._known_slides(spots)
        moved = np.zeros((spots.n_obs, 2))
        for name, rows in slides:
            moved[rows] = stack.move(slides.positions[rows, :2], name)
        return annotations.transfer(values, moved, slides.codes == stack.names.index(source), source)

    def sample(
        self,
        adata: AnnData | None = None,
        n_samples: int = 1,
        *,
        space: Literal["expression", "position"] = "expression",
        rng: Seed = 0,
    ) -> np.ndarray:
        """Draw partners: spots of the reference that each spot may correspond to.

        Parameters
        ----------
        adata
            Spots of the slides of the fit. By default the training spots.
        n_samples
            Partners drawn for each spot.
        space
            Whether to give the partners' ``"expression"``, in the coordinates of ``X_genot``, or their ``"position"``.
            The same seed gives the same partners in both.
        rng
            A seed or a generator.

        Returns
        -------
        Spots by samples by dimensions, with NaN for the spots of the reference. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> adata, _ = sg.datasets.simulate_slides(400, n_slides=2, n_genes=60)
        >>> problem = sg.tl.align(adata, "slide")
        >>> problem.sample(adata[-5:], 10, space="position").shape
        (5, 10, 2)
        """
        if space not in ("expression", "position"):
            raise ValueError(f"space must be 'expression' or 'position', not {space!r}.")
        model = self._solved()
        spots = self._cells(adata)
        slides = self._known_slides(spots)
        samples = partners.sample(model, self._state, self.transform(spots), slides, n_samples, rng=as_generator(rng))
        return samples[..., :-2] if space == "expression" else self._state.space.positions(samples)

    def _solve(self, composition: Composition, given: Mapping[str, Any], rng: Seed) -> tuple[GENOT, Solution]:
        training = self._data("solve")
        model = fitted_model(training.subproblems, solver_options(composition, given), rng)
        return model, Solution(verdict=judge(self._state.stack, training.evidence + check_fit(model)))

    def _predict(self, adata: AnnData, n_samples: int, rng: np.random.Generator) -> Prediction:
        slides = self._known_slides(adata)
        x, empty = self._state.rep.embed(adata)
        summary, moved = partners.summarise(self._solved(), self._state, x, slides, n_samples, rng=rng)
        return Prediction(summary=summary, empty=empty, start=x, positions=moved, tables={"poses": self.poses()})

    def _cells(self, adata: AnnData | PathLike | None) -> AnnData:
        if adata is None or isinstance(adata, str | os.PathLike):
            return super()._cells(adata)
        return slide_table(adata, "adata", self._params.spatial_key)

    def _known_slides(self, adata: AnnData) -> Slides:
        """The positions of any spots, and their slides among those of the fit."""
        names = self._state.stack.names
        column = obs_column(adata, self._params.slide_key, "slide_key")
        codes = codes_among(column, np.array(names))
        if (codes < 0).any():
            raise ValueError(
                f"The fit never saw the slides {examples(column[codes < 0].unique())}, and knows the poses of "
                f"{examples(names)} only. Join the new slides with the reference, and call sg.tl.align on them."
            )
        return Slides(positions=read_positions(adata, self._params.spatial_key), codes=codes, names=names)

    def _describe(self) -> dict[str, str]:
        stack = self._state.stack
        poses = self.poses().drop(index=stack.reference)
        order = "in sequence, in the frame of" if self._params.sequential else "each aligned to"
        lines = {"slides": f"{len(stack.names)}, {order} {stack.reference!r}"}
        if self._params.sequential:
            lines["order"] = examples(stack.names, 12)
        for change in ("mirrored", "warped"):
            lines[change] = examples(poses.index[poses[change]])
        lines["agreement"] = f"held-out genes correlate at {poses['correlation'].min():.2f} or more"
        return lines

    def _figure_options(self, shown: AnnData, key: str) -> dict[str, Any]:
        return {"basis": Keys(key).positions}
