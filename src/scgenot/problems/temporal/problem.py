"""The time-course problem."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from anndata import AnnData

from scgenot._checks import Seed, as_count, as_generator, require_memory
from scgenot._docs import documented
from scgenot._messages import logger, warn
from scgenot._records import among
from scgenot._text import PathLike
from scgenot.checks.fit import check_fit
from scgenot.core.model import GENOT, fitted_model
from scgenot.pp.cells import writable
from scgenot.pp.choose import Rep
from scgenot.problems import slots
from scgenot.problems.base import Solution, require_training
from scgenot.problems.masses import Composition, growth
from scgenot.problems.masses.growth import GrowthGenes
from scgenot.problems.one_space import OneSpaceSetup
from scgenot.problems.temporal.descent import Descent
from scgenot.problems.temporal.fate_entropy import FateEntropy
from scgenot.problems.temporal.options import TemporalSetup, configure
from scgenot.problems.temporal.prediction import journeys, summarise
from scgenot.problems.temporal.roots import Root
from scgenot.problems.temporal.state import prepare_state
from scgenot.problems.times import Time


class TemporalProblem(Descent):
    """Find the descendants, ancestors and growth of cells in snapshots of a time course.

    Every method that takes ``adata`` works on cells that the fit never saw, and by default on the training cells.

    Parameters
    ----------
    adata
        The cells of all time points, in any order.
    """

    _KIND = "temporal"

    @documented(setup=TemporalSetup, space=OneSpaceSetup)
    def prepare(
        self,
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
        n_comps: int = 30,
        layer: str | None = None,
        vae_epochs: int | None = None,
    ) -> Self:
        """Order the time points, and fit one representation for all of them.

        Parameters
        ----------
        {setup}
        {space}

        Returns
        -------
        The problem. Nothing is written.

        Examples
        --------
        {time_course}
        >>> problem = sg.TemporalProblem(adata).prepare("day", label_key="cell_type", root="Progenitor")
        """
        return self._prepare(among(TemporalSetup, locals()))

    def _prepare(self, setup: TemporalSetup) -> Self:
        return self._hold(*prepare_state(require_training(self.adata, "prepare"), setup))

    def _solve(self, composition: Composition, given: Mapping[str, Any], rng: Seed) -> tuple[GENOT, Solution]:
        steps = (data := self._data("solve")).steps
        config = configure(composition, given, [step.subproblem for step in steps])
        model = fitted_model([step.weighted(config.estimate) for step in steps], config.options, rng)
        by_shares = config.options.tau_a < 1 or (config.estimate and any(step.changes_mass for step in steps))
        origins = dict.fromkeys([step.origin for step in steps if step.origin is not None] + ["shares"] * by_shares)
        verdict = (data.evidence + check_fit(model)).conclude("This time course")
        return model, Solution(verdict, config.estimate, growth_source=", ".join(origins) or "unknown")

    @documented()
    def sample(
        self,
        adata: AnnData | None = None,
        *,
        n_samples: int = 1,
        rng: Seed = 0,
        source: Time | None = None,
        target: Time | None = None,
    ) -> np.ndarray:
        """Draw descendants. Without `adata`, a `source` selects the training cells of that time.

        Parameters
        ----------
        {adata}
        {n_samples}
        {rng}
        {journey}

        Returns
        -------
        Cells by samples by dimensions, with NaN for cells that have no later time. Nothing is written.

        Examples
        --------
        {time_course}
        >>> problem.sample(source=0, target=4, n_samples=5).shape
        (200, 5, 30)
        """
        dynamics, cells, generator = self._dynamics(), self._cells(adata), as_generator(rng)
        trips = journeys(self._state.timeline, cells, source, target, select=adata is None)
        x, n_samples = self.transform(cells), as_count(n_samples, "n_samples")
        if source is not None:
            return dynamics.chain(x[trips[0][0]], *trips[0][1:], n_samples, generator)[-1]
        require_memory(
            12 * n_samples * x.size, f"Drawing {n_samples:,} samples for {len(x):,} cells", "Lower n_samples."
        )
        samples = np.full((len(x), n_samples, x.shape[1]), np.nan, np.float32)
        for rows, start, end in trips:
            samples[rows] = dynamics.chain(x[rows], start, end, n_samples, generator)[-1]
        if n_last := len(x) - sum(len(trip[0]) for trip in trips):
            warn(f"{n_last:,} cells are at the last time point and have no descendants, so their samples are NaN.")
        return samples

    @documented()
    def predict(
        self,
        adata: AnnData | PathLike | None = None,
        *,
        n_samples: int = 30,
        key_added: str = "genot",
        rng: Seed = 0,
        source: Time | None = None,
        target: Time | None = None,
    ) -> AnnData | None:
        """Find each cell's descendants. A `source` selects the cells of that time, if any have it.

        Parameters
        ----------
        {cells}
        {n_samples}
        {key_added}
        {rng}
        {journey}

        Returns
        -------
        The counted cells if it was given a file, and else nothing.
        It writes ``.obsm["X_genot"]``, ``.obs["genot_uncertainty"]``, ``["genot_cos_var"]``,
        ``["genot_growth"]``, ``["genot_growth_rate"]``, ``["genot_fate_entropy"]``, ``["genot_novelty"]`` and
        ``.uns["genot"]``; with a `label_key` also ``.obsm["genot_probabilities"]``, ``.obs["genot_label"]`` and
        ``["genot_confidence"]``; for training cells with a prior from genes, ``["genot_proliferation"]`` and
        ``["genot_apoptosis"]``; and ``["genot_empty"]`` if some cells have no counts. Cells that have no descendants,
        such as those of the last time point, get NaN and no label.

        Examples
        --------
        {time_course}
        >>> problem.predict(target=4, key_added="final")
        >>> "final_label" in adata.obs
        True
        """
        dynamics, cells, generator = (
            self._dynamics(),
            writable(self._cells(adata), "adata"),
            slots.check_prediction(n_samples, key_added, rng),
        )
        trips = journeys(self._state.timeline, cells, source, target, select=True)
        x, empty = self._state.rep.embed(cells)
        dynamics.cache["entropy"] = entropy = dynamics.cache.get("entropy") or FateEntropy.fit(dynamics)
        summary = summarise(dynamics, entropy, x, trips, n_samples, generator)
        if cells is self.adata and (scores := self._data("predict").scores) is not None:
            summary.columns |= {"proliferation": scores[:, 0], "apoptosis": scores[:, 1]}
        if n_left := int(np.isnan(summary.mean[:, 0]).sum()):
            logger.info("%s cells have no later time point to go to, so their slots are NaN.", f"{n_left:,}")
        asked = {name: str(time) for name, time in (("source", source), ("target", target)) if time is not None}
        slots.write(key_added, (cells, summary.slots(empty, self._record(n_samples=n_samples, **asked))))
        return cells if isinstance(adata, str | os.PathLike) else None

    @documented()
    def interpolate(
        self, time: Time, *, n_cells: int | None = None, rng: Seed = 0, genes: Sequence[str] | None = None
    ) -> AnnData:
        """Generate the population at a time that was not sampled.

        Parameters
        ----------
        time
            Any time between the first and the last.
        n_cells
            By default as many as the time points around it have, up to 10,000.
        {rng}
        genes
            The genes to predict. By default all.

        Returns
        -------
        A new AnnData with normalised expression in ``.X``, coordinates in ``.obsm["X_genot"]``, the time in ``.obs``,
        and with a `label_key` the nearest observed label in ``genot_label``. Nothing is written.

        Examples
        --------
        {time_course}
        >>> problem.interpolate(3, n_cells=50).shape
        (50, 60)
        """
        dynamics, value = self._dynamics(), self._state.timeline.within(time)
        n_cells = None if n_cells is None else as_count(n_cells, "n_cells")
        require_memory(
            200 * (n_cells or 0) * self._state.snapshots[0].cells.shape[1], f"n_cells={n_cells}", "Lower it."
        )
        steady = self._solution.growth_source != "shares"
        points, step = dynamics.population(value, n_cells, as_generator(rng), steady=steady)
        return dynamics.annotated(points, value, step, genes)

    @documented()
    def paths(
        self, adata: AnnData, times: Sequence[Time], *, n_samples: int = 1, rng: Seed = 0, source: Time | None = None
    ) -> np.ndarray:
        """Follow single cells through time.

        Parameters
        ----------
        adata
            The cells.
        times
            Times, observed or not, none of them before the cells' own.
        {n_samples}
        {rng}
        source
            The time of the cells, if not their own.

        Returns
        -------
        Cells by samples by times by dimensions. Nothing is written.

        Examples
        --------
        {time_course}
        >>> problem.paths(adata[:3], [0, 1, 2.5, 4], n_samples=2).shape
        (3, 2, 4, 30)
        """
        dynamics, generator, timeline = self._dynamics(), as_generator(rng), self._state.timeline
        x, values = self.transform(adata), [timeline.within(time) for time in times]
        trips = journeys(timeline, adata, source, timeline.labels[-1], select=False)
        if sum(len(trip[0]) for trip in trips) < len(x) or min(values) < timeline.values[trips[-1][1]]:
            raise ValueError(
                "Paths run forward: give cells from before the last time point, and no times before theirs."
            )
        size = 12 * (len(values) + len(timeline)) * as_count(n_samples, "n_samples") * x.size
        require_memory(size, "These paths", "Give fewer cells or samples.")
        paths = np.empty((len(x), n_samples, len(values), x.shape[1]), np.float32)
        for rows, start, _ in trips:
            paths[rows] = dynamics.paths(x[rows], start, values, n_samples, generator)
        return paths

    def _describe(self) -> dict[str, str]:
        state, params = self._state, self._params
        sizes = [f"{label} ({one.n_cells:,})" for label, one in zip(params.times, state.snapshots, strict=True)]
        lines = {
            "cells": f"{sum(one.n_cells for one in state.snapshots):,} cells, {state.rep.describe()}",
            "times": ", ".join(sizes if len(sizes) <= 8 else [*sizes[:5], f"{len(sizes) - 6} more", sizes[-1]]),
            "growth": f"{params.growth}, prior: {params.growth_prior or 'none'}",
        }
        if (source := self._solution.growth_source) is not None:
            lines["growth"] = growth.describe(source, params.growth_prior, params.lineage_key, params.growth)
        return lines | ({"root": str(params.root_taken)} if self._solution.estimated else {})
