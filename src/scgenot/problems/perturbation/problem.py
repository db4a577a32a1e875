"""The perturbation problem."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._checks import Seed, as_count, as_generator, require_memory
from scgenot._keys import Keys
from scgenot._labels import label_text
from scgenot._messages import examples, logger, not_found, progress
from scgenot.core.legs import Leg
from scgenot.core.model import GENOT
from scgenot.pp.choose import check_rep, fit_representation
from scgenot.pp.expression import require_decoder
from scgenot.pp.matrix import require_cells
from scgenot.problems import slots
from scgenot.problems.base import Problem
from scgenot.problems.comparable import Checks
from scgenot.problems.perturbation import evaluation, recipes, verdict
from scgenot.problems.perturbation.census import SIDES, Census
from scgenot.problems.perturbation.design import CONTROL, Design
from scgenot.problems.perturbation.evaluation import Evaluation
from scgenot.problems.perturbation.genes import changes
from scgenot.problems.perturbation.preparation import label_codes, prepare_state, ranking
from scgenot.problems.perturbation.response import Cells, PerturbationState, Response
from scgenot.problems.reference import read_labels
from scgenot.problems.shares import Composition, choose_grouping, clusters, estimates
from scgenot.problems.slots import Slots
from scgenot.problems.summaries import Summary


class PerturbationProblem(Problem):
    """Predict what each control cell would become under any treatment of a screen, with one model for all of them.

    Wherever a method takes ``perturbation``, it may be a measured one, one that has a row in ``descriptors``, or a
    combination such as ``"A+B"``; by default it is the strongest. ``dose`` may lie between the measured ones, and is
    by default the highest.

    Parameters
    ----------
    adata
        Control cells and treated cells.
    """

    _state: PerturbationState
    #: The training cells; `None` in a problem that was loaded.
    adata: Any = None

    def __init__(self, adata: AnnData) -> None:
        super().__init__()
        self.adata = require_cells(adata, "adata")

    def prepare(
        self,
        perturbation_key: str,
        control: Any,
        *,
        use_rep: Any = "auto",
        label_key: str | None = None,
        dose_key: str | None = None,
        group_key: str | None = None,
        descriptors: pd.DataFrame | Mapping[str, Any] | None = None,
        match_labels: bool = False,
        n_comps: int = 30,
        layer: str | None = None,
        vae_epochs: int | None = None,
    ) -> Self:
        """Fit one representation, measure each condition's effect, and return the problem. Nothing is written.

        Parameters
        ----------
        perturbation_key, control
            The column of ``.obs`` that names each cell's treatment, and the name or names of the controls in it.
        use_rep, n_comps, layer, vae_epochs
            The coordinates; see :func:`scgenot.pp.fit_representation`.
        label_key
            The column of ``.obs`` whose labels are predicted. They do not enter the fit, unless `match_labels`.
        dose_key
            A column of doses. Controls need none, and a dose of 0 is a control.
        group_key
            A column, such as the donor, within which control and treated cells are matched.
        descriptors
            Perturbations by their properties, such as fingerprints or targets. Unmeasured rows can be predicted.
        match_labels
            Match cells of the same label, and predict a label that a treated sample lacks from the other labels.
        """
        adata = self._require_training_cells(self.adata, "prepare")
        check_rep(adata, use_rep, "adata", "use_rep")
        if match_labels and label_key is None:
            raise ValueError("match_labels needs the column of labels. Give label_key.")
        labels = None if label_key is None else read_labels(adata, label_key)
        design = Design.fit(adata, perturbation_key, control, dose_key, group_key)
        table = None if descriptors is None else recipes.checked_descriptors(descriptors, design)
        rep = fit_representation(adata, use_rep, n_comps=n_comps, layer=layer, vae_epochs=vae_epochs)
        self._state, self._screen, self._legs = prepare_state(adata, design, rep, labels, match_labels, table, layer)
        self._verdict = verdict.judge(Checks.of(adata, layer, rep, self._screen.x), self._screen, self._state)
        logger.info("%s.", self._describe()["effects"])
        return self._prepared_with(
            perturbation_key=perturbation_key,
            control=design.control.tolist() if len(design.control) > 1 else str(design.control[0]),
            use_rep=rep.name,
            label_key=label_key,
            dose_key=dose_key,
            group_key=group_key,
            match_labels=match_labels,
        )

    def solve(self, *, composition: Composition = "auto", rng: Seed = 0, **options: Any) -> Self:
        """Fit the model, and return the problem. Nothing is written. `options` are those of :class:`scgenot.GENOT`.

        With the `composition` ``"estimate"``, each population's survival is estimated before cells are matched, and
        ``"same"`` assumes that a treatment changes no population's share. ``"auto"`` estimates, unless you give
        ``tau_a``, a ``tau_b`` below 1 or a preset.
        """
        estimate = estimates(composition, options, "tau_a")
        self._require_prepared()
        self._require_training_cells(self.adata, "solve")
        if options.get("alpha", 0) != 0:
            raise ValueError("Control and treated cells share one space, so leave alpha at 0.")
        model = GENOT(**options).fit_legs([one.weighted() if estimate else one.leg for one in self._legs], rng=rng)
        return self._solved_with(model, self._verdict, estimate)

    def composition(
        self,
        by: str | None = None,
        *,
        perturbation: Any = None,
        dose: float | None = None,
        level: float = 0.9,
        key_added: str | None = None,
    ) -> pd.DataFrame:
        """Each population's share of the controls and of one measured condition.

        Labels that the treated cells have are counted. Otherwise the controls' populations are followed into them.

        Parameters
        ----------
        by
            ``"label"``, ``"cluster"``, or any column of ``.obs``. By default labels, if there are some.
        level
            How often an interval should hold the true share.
        key_added
            If given, the table is written to ``.uns[key_added]["composition"]``, for :func:`scgenot.pl.composition`,
            and the controls' clusters to ``.obs["genot_composition_cluster"]``.

        Returns
        -------
        Populations by ``control`` and ``treated``, the bounds of their intervals, and whether the share ``differs``.
        """
        recipe, state = self._recipe(perturbation, dose), self._state
        if recipe.measured is None:
            raise ValueError(f"{recipe.title!r} was not measured, so it has no composition. Read genot_growth instead.")
        by = choose_grouping(by, self._settings["label_key"])
        if (census := state.census.get(by)) is None:
            labels = read_labels(self._require_training_cells(self.adata, f"by={by!r}"), by, "by")
            members = [np.flatnonzero(self._screen.conditions == k) for k in range(CONTROL, len(state.design))]
            census = Census.take(labels, members, self._legs)
        table = census.of(recipe.measured).table(SIDES, level)
        if key_added is not None:
            cells, result = self._require_training_cells(self.adata, "key_added"), Slots(record={"composition": table})
            if by == "cluster":
                result.columns["composition_cluster"] = clusters(self._screen.x, self._screen.controls(), state.decoder)
            slots.write(key_added, (cells, result), replace=False)
        return table

    def sample(
        self,
        adata: AnnData | None = None,
        *,
        n_samples: int = 1,
        rng: Seed = 0,
        perturbation: Any = None,
        dose: float | None = None,
    ) -> np.ndarray:
        """Draw treated versions of all cells of `adata`, or else of the training controls. Nothing is written.

        Returns cells by samples by dimensions. To compare them with a treated population, weigh each cell by its
        ``genot_growth``.
        """
        response, cells = self._response(perturbation, dose), self._starting_cells(adata)[0]
        size = 12 * as_count(n_samples, "n_samples") * cells.x.size
        require_memory(size, f"Drawing {n_samples:,} samples for {len(cells.x):,} cells", "Lower n_samples.")
        return response.sample(cells, n_samples, as_generator(rng))

    def predict(
        self,
        adata: AnnData | None = None,
        *,
        n_samples: int = 30,
        key_added: str = "genot",
        rng: Seed = 0,
        perturbation: Any = None,
        dose: float | None = None,
    ) -> None:
        """Write what each control cell would become under one treatment.

        It writes the slots that :meth:`TranslationProblem.predict` lists, with ``genot_growth`` as relative survival
        and cos-var of displacements, and the table of :meth:`rank_perturbations` to ``.uns["genot"]["effects"]``.
        Treated cells keep their own coordinates in ``X_genot``, so that both can be plotted together, and get NaN and
        no label in the other slots.
        """
        response, given, generator = (
            self._response(perturbation, dose),
            self._cells(adata, self.adata),
            as_generator(rng),
        )
        n_samples, state, _ = as_count(n_samples, "n_samples", least=2), self._state, Keys(key_added)
        cells, empty = self._read(given)
        rows, summary = (
            np.flatnonzero(~state.design.treated(given)),
            Summary(len(cells.x), cells.x.shape[1], state.label_names),
        )
        controls = cells.take(rows)
        summary.mean[:], summary.columns["novelty"][rows] = cells.x, state.novelty(controls.x)
        summary.mean[rows], summary.columns["growth"][rows] = response.mean(controls), response.growth(controls)
        draw = lambda part: response.sample(cells.take(part), n_samples, generator)  # noqa: E731
        summary.add_samples(rows, draw, n_samples, state.variance, response.labeller(), origin=cells.x)
        recipe = response.recipe
        record = self._record(
            n_samples=n_samples, perturbation=recipe.name, dose=None if np.isnan(recipe.dose) else recipe.dose
        )
        if state.census and recipe.measured is not None:
            record["composition"] = state.census.get("label", state.census["cluster"]).of(recipe.measured).table(SIDES)
        slots.write(key_added, (given, summary.slots(empty, record | {"effects": ranking(state)})))

    def transform(self, adata: AnnData) -> np.ndarray:
        """The coordinates of any cells, in the space of ``X_genot``. Nothing is written."""
        self._require_prepared()
        return self._state.rep.transform(adata)

    def rank_perturbations(self) -> pd.DataFrame:
        """The conditions, strongest first. Nothing is written.

        ``effect`` is how far the mean cell moves, in standard deviations between cells (a Mahalanobis distance), with
        sampling noise taken out. ``evidence`` is the logarithm of the Bayes factor against no effect. Where it is
        below 5 no effect is ``detected``, and none is predicted.
        """
        self._require_prepared()
        return ranking(self._state)

    def predict_expression(
        self,
        adata: AnnData | None = None,
        *,
        perturbation: Any = None,
        dose: float | None = None,
        genes: Any = None,
        n_samples: int | None = None,
        rng: Seed = 0,
    ) -> AnnData:
        """The normalised expression that the cells of `adata`, or the training controls, would have when treated.

        Returns a new AnnData of `genes`, by default all, with a row for each cell's mean or with `n_samples` rows for
        each cell. Its ``.obs`` is the cells' own, with ``genot_perturbation`` and ``genot_growth``. Nothing is written.
        """
        response, decoder = self._response(perturbation, dose), require_decoder(self._state.decoder)
        columns, (cells, obs) = decoder.columns(genes), self._starting_cells(adata)
        obs = obs.assign(genot_perturbation=response.recipe.title, genot_growth=response.growth(cells))
        draw = lambda count: response.sample(cells, count, as_generator(rng))  # noqa: E731
        return decoder.cells(obs, columns, n_samples, lambda: response.mean(cells), draw)

    def gene_changes(
        self,
        perturbation: Any = None,
        *,
        dose: float | None = None,
        label: Any = None,
        genes: Any = None,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """Each gene's mean change in the training controls, or in those with one `label`. Nothing is written.

        Returns genes by ``control``, ``change``, ``lower`` and ``upper``, in normalised units. The interval of this
        `level` covers the sampling of cells, what the representation loses, and the error of descriptors. It treats
        cells as independent, so it does not cover differences between replicates.
        """
        response, state = self._response(perturbation, dose), self._state
        decoder, rows = require_decoder(state.decoder), np.arange(len(state.controls.x))
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, not {level!r}.")
        if label is not None:
            names = np.append([] if state.label_names is None else state.label_names, "")[state.controls.labels]
            if len(rows := np.flatnonzero(names == label_text(label))) == 0:
                raise not_found("The label", label, "the controls' label_key", np.setdiff1d(names, [""]))
        return changes(response, decoder, rows, decoder.columns(genes), level)

    def evaluate(
        self,
        adata: AnnData,
        *,
        perturbations: Sequence[Any] | None = None,
        n_samples: int = 30,
        key_added: str | None = "genot",
        rng: Seed = 0,
    ) -> Evaluation:
        """Score each condition on control and treated cells that the fit never saw, beside three baselines.

        The scores are the unbiased energy distance and the Sinkhorn divergence from the treated cells, with survival as
        the weight of a predicted cell; the energy distance without weights, as the baselines have none; the correlation
        of the genes' mean changes; and with a `label_key` the share of controls that keep their label, and its
        :func:`~scgenot.metrics.calibration`. A score that is undefined is NaN.
        Unless `key_added` is `None`, the results are also written to ``.uns["genot"]["metrics"]``.
        """
        self._solved()
        state, generator, (cells, empty) = self._state, as_generator(rng), self._read(adata)
        found = state.design.among(adata, perturbations)
        conditions = np.where(empty, CONTROL - 1, found.conditions(adata))
        observed = None if state.decoder is None else state.decoder.group_means(adata, conditions + 1, len(found) + 1)
        screen, controls = None if self.adata is None else self._screen, cells.take(conditions == CONTROL)
        responses = [
            self._response(name, None if np.isnan(dose) else dose)
            for name, dose in zip(found.names, found.doses, strict=True)
        ]
        scores: dict[tuple[str, str], Any] = {}
        confusion: dict[str, pd.DataFrame] = {}
        change = {}
        with progress(len(found), "Scoring") as bar:
            for k, response in enumerate(responses):
                real, title = None if observed is None else observed[k + 1] - observed[0], found.title(k)
                arguments = (
                    controls,
                    cells.x[conditions == k],
                    real,
                    as_count(n_samples, "n_samples", least=2),
                    generator,
                )
                rows, matrix, predicted = evaluation.score(response, screen, *arguments)
                scores |= {(title, method): row for method, row in rows.items()}
                confusion |= {} if matrix is None else {title: matrix}
                if state.decoder is not None:
                    change[title] = pd.DataFrame(
                        {"predicted": predicted, "observed": real}, state.decoder.features.names.tolist()
                    )
                bar.update()
        table = pd.DataFrame.from_dict(scores, orient="index").rename_axis(["condition", "method"])
        if key_added is not None:
            record = {"evaluation": table.reset_index(), "confusion": confusion, "changes": change}
            slots.write(key_added, (adata, Slots(record={"metrics": record})), replace=False)
        return Evaluation(table, confusion, change)

    def choose_tau(
        self,
        perturbation: Any = None,
        *,
        dose: float | None = None,
        taus: Sequence[float] = (0.99, 0.97, 0.95, 0.93, 0.91, 0.9, 0.85, 0.8),
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Compare values of ``tau_a`` for one measured condition, if you want a τ in place of estimated survival.

        If a treatment kills or expands populations, a balanced plan must send some cells far and others nowhere. The
        table gives the ``displacement_variance`` relative to that plan and to a pure shift, and the ``effective_share``
        of controls that carry mass. The ``recommended`` value has the lowest variance among those that keep a tenth of
        the controls and lower it by a tenth; if there is none, it is 1. Nothing is written.
        """
        self._require_training_cells(self.adata, "choose_tau")
        screen, k = self._screen, np.abs(self._recipe(perturbation, dose).weights).argmax()
        leg = Leg(screen.side(screen.controls()), screen.side(np.flatnonzero(screen.conditions == k)))
        return evaluation.tau_table(leg, taus, int(as_generator(rng).integers(2**31)))

    def _check_prediction(self, options: dict[str, Any]) -> None:
        if options.get("perturbation") is not None or options.get("dose") is not None:
            self._recipe(options.get("perturbation"), options.get("dose"))

    def _describe(self) -> dict[str, str]:
        state, table = self._state, ranking(self._state)
        strongest = (
            f"; the strongest: {examples(table.index[table['detected']][:3])}" if table["detected"].any() else ""
        )
        groups = f", in {len(state.design.groups)} groups" * (state.design.group_key is not None)
        lines = {
            "cells": f"{table['n_cells'].sum():,} treated cells{groups}, {state.rep.describe()}",
            "effects": f"{table['detected'].sum()} of {len(table)} conditions have a detectable effect{strongest}",
        }
        if state.census:
            lines["composition"] = state.census.get("label", state.census["cluster"]).describe(state.design)
        return lines

    def _recipe(self, perturbation: Any, dose: Any) -> recipes.Recipe:
        self._require_prepared()
        state = self._state
        if perturbation is None:
            perturbation = ranking(state)["perturbation"].iloc[0]
            if len(state.design.perturbations) > 1:
                logger.info("Using %r, the strongest perturbation. Name another with perturbation=.", perturbation)
        return recipes.resolve(state.design, state.effects, state.descriptors, perturbation, dose)

    def _response(self, perturbation: Any, dose: Any) -> Response:
        return Response(self._solved(), self._state, self._recipe(perturbation, dose))

    def _read(self, adata: AnnData) -> tuple[Cells, np.ndarray]:
        state = self._state
        x, empty = state.rep.embed(adata)
        return Cells(
            x, state.design.group_codes(adata), label_codes(adata, self._settings["label_key"], state.label_names)
        ), empty

    def _starting_cells(self, adata: AnnData | None) -> tuple[Cells, pd.DataFrame]:
        given = self._cells(adata, self.adata)
        cells = self._read(given)[0]
        rows = np.flatnonzero(~self._state.design.treated(given)) if adata is None else np.arange(given.n_obs)
        return cells.take(rows), given.obs.iloc[rows]
