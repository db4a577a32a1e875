"""The time-course problem."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scgenot._checks import Seed, as_count, as_generator, require_memory
from scgenot._keys import Keys
from scgenot._messages import logger, not_found, warn
from scgenot.core.legs import Side
from scgenot.core.model import GENOT
from scgenot.core.strata import spread_subset
from scgenot.pp.choose import check_rep, fit_representation
from scgenot.pp.expression import Decoder, require_decoder
from scgenot.pp.matrix import require_cells
from scgenot.problems import slots
from scgenot.problems.comparable import Checks
from scgenot.problems.reference import Labeller, Novelty, check_sizes, column, read_labels, total_variance
from scgenot.problems.shares import Composition, estimates
from scgenot.problems.temporal import growth, legs, roots, verdict
from scgenot.problems.temporal.choice import Choice
from scgenot.problems.temporal.course import Snapshot, TemporalState
from scgenot.problems.temporal.descent import Descent
from scgenot.problems.temporal.landscape import Landscape
from scgenot.problems.temporal.prediction import journeys, summarise
from scgenot.problems.temporal.times import Timeline

_KEPT_CELLS = 4096


class TemporalProblem(Descent):
    """Find the descendants, ancestors and growth of cells in snapshots of a time course.

    Every method that takes ``adata`` works on cells that the fit never saw, and by default on the training cells.

    Parameters
    ----------
    adata
        The cells of all time points, in any order.
    """

    #: The training cells; `None` in a problem that was loaded.
    adata: Any = None

    def __init__(self, adata: AnnData) -> None:
        super().__init__()
        self.adata = require_cells(adata, "adata")

    def prepare(
        self,
        time_key: str,
        *,
        use_rep: Any = "auto",
        label_key: str | None = None,
        growth_key: str | None = None,
        growth_genes: str | tuple[Sequence[str], Sequence[str]] | None = "auto",
        population_sizes: Mapping[Any, float] | None = None,
        spatial_key: str | None = None,
        lineage_key: str | None = None,
        graph_key: str | None = None,
        root: Any = None,
        n_comps: int = 30,
        layer: str | None = None,
        vae_epochs: int | None = None,
    ) -> Self:
        """Order the time points, fit one representation for all of them, and return the problem. Nothing is written.

        Parameters
        ----------
        time_key
            The column of ``.obs`` with numbers, an ordered category, or text such as ``E14.5``, ``Day 10`` or ``48h``.
        use_rep, n_comps, layer, vae_epochs
            The coordinates; see :func:`scgenot.pp.fit_representation`.
        label_key
            The column of ``.obs`` whose labels are predicted for descendants. They do not enter the fit.
        growth_key
            A column of prior growth: the factor by which each cell multiplies in a unit of time.
        growth_genes
            Prior growth from gene scores: ``"human"``, ``"mouse"``, lists of proliferation and of apoptosis genes,
            or `None` for none. ``"auto"`` uses our lists if half of each is there, unless clones or a column say more.
        population_sizes
            The size of the whole population at each time. Without it, growth is relative to the mean of a time point.
        spatial_key
            Positions in ``.obsm``, whose distances within each time point the plan keeps.
        lineage_key
            Barcodes in ``.obsm``, cells by sites, whose distances the plan keeps; or a column of clones in ``.obs``,
            whose expansion and fates are learnt as functions of a cell's state.
        graph_key
            Connectivities in ``.obsp``, along which the geodesic cost is measured.
        root
            Where development starts: one or more labels of `label_key`, ``{column: labels}``, or cells, by name, by
            position or as a mask. By default it is inferred, for each lineage.
        """
        adata = self._require_training_cells(self.adata, "prepare")
        timeline = Timeline.fit(column(adata, time_key, "time_key"), time_key)
        check_rep(adata, use_rep, "adata", "use_rep")
        labels = None if label_key is None else read_labels(adata, label_key)
        if graph_key is not None and graph_key not in adata.obsp:
            raise not_found("The graph_key", graph_key, "adata.obsp", adata.obsp)
        start = None if root is None else roots.find(adata, root, label_key)
        prior = growth.Prior.find(adata, growth_key, growth_genes, layer, timeline)
        ratios = growth.population_ratios(population_sizes, timeline)
        shape, clones = legs.structure(adata, spatial_key, lineage_key)
        rep = fit_representation(adata, use_rep, n_comps=n_comps, layer=layer, vae_epochs=vae_epochs)
        x, empty = rep.embed(adata)
        times = np.where(empty, -1, timeline.positions(adata.obs[time_key]))
        members = [np.flatnonzero(times == time) for time in range(len(timeline))]
        check_sizes({f"time {label}": len(rows) for label, rows in zip(timeline.labels, members, strict=True)})
        graph = None if graph_key is None else sparse.csr_array(adata.obsp[graph_key])
        landscape = Landscape.fit(x, members, start)
        self._steps = legs.build_steps(Side(x, None, shape, labels=clones), members, timeline, prior, landscape, graph)
        self._scores = None if prior is None else prior.scores
        self._verdict = verdict.judge(
            Checks.of(adata, layer, rep, x), members, timeline, shape is None and clones is None
        )
        snapshots = []
        for rows in members:
            labeller = None if labels is None or (labels.codes[rows] < 0).all() else Labeller.fit(x[rows], labels[rows])
            kept = rows[spread_subset(x[rows], _KEPT_CELLS, np.random.default_rng(0))]
            snapshots.append(Snapshot(len(rows), x[kept], labeller, Novelty.fit(x[rows])))
        names = None if labels is None else labels.categories.to_numpy(dtype=str)
        decoder, variance = Decoder.fit(adata, x, rep, layer), total_variance(x[times > 0])
        self._state = TemporalState(rep, decoder, timeline, snapshots, names, ratios, variance)
        return self._prepared_with(
            time_key=time_key,
            times=timeline.labels.tolist(),
            time_values=timeline.values.tolist(),
            time_unit=timeline.unit or "unit",
            use_rep=rep.name,
            label_key=label_key,
            growth_prior=None if prior is None else prior.setting,
            root_taken=roots.describe(landscape.roots, start, labels, adata.obs_names, x),
            growth="relative" if population_sizes is None else "absolute",
            spatial_key=spatial_key,
            lineage_key=lineage_key,
        )

    def solve(self, *, composition: Composition = "auto", rng: Seed = 0, **options: Any) -> Self:
        """Fit the model, and return the problem. Nothing is written. `options` are those of :class:`scgenot.GENOT`.

        With the `composition` ``"estimate"``, mass changes where cells would otherwise have to leave their lineage or
        go back along it. With ``"same"`` only a prior changes it. ``"auto"`` estimates, unless you give ``tau_a``, a
        ``tau_b`` below 1 or a preset.
        """
        estimate = estimates(composition, options, "tau_a")
        self._require_prepared()
        self._require_training_cells(self.adata, "solve")
        own = [step.weighted(estimate) for step in self._steps]
        model = GENOT(**legs.complete(own, options)).fit_legs(own, rng=rng)
        origins = [step.origin for step in self._steps if step.origin is not None]
        origins += ["shares"] * (
            model.options.tau_a < 1 or (estimate and any(step.changes_mass for step in self._steps))
        )
        source = {"growth_source": ", ".join(dict.fromkeys(origins)) or "unknown"}
        return self._solved_with(model, self._verdict | source, estimate)

    def sample(
        self, adata: AnnData | None = None, *, n_samples: int = 1, rng: Seed = 0, source: Any = None, target: Any = None
    ) -> np.ndarray:
        """Draw descendants, shaped cells by samples by dimensions. Nothing is written.

        Cells go from their own time, or all from `source`, to the next time point or through every step to `target`.
        Without `adata`, a `source` selects the training cells of that time. Cells with no later time get NaN.
        """
        course, cells, generator = self._course(), self._cells(adata, self.adata), as_generator(rng)
        trips = journeys(course.state.timeline, cells, source, target, select=adata is None)
        x, n_samples = self.transform(cells), as_count(n_samples, "n_samples")
        if source is not None:
            return course.chain(x[trips[0][0]], *trips[0][1:], n_samples, generator)[-1]
        require_memory(
            12 * n_samples * x.size, f"Drawing {n_samples:,} samples for {len(x):,} cells", "Lower n_samples."
        )
        samples = np.full((len(x), n_samples, x.shape[1]), np.nan, np.float32)
        for rows, start, end in trips:
            samples[rows] = course.chain(x[rows], start, end, n_samples, generator)[-1]
        if n_last := len(x) - sum(len(trip[0]) for trip in trips):
            warn(f"{n_last:,} cells are at the last time point and have no descendants, so their samples are NaN.")
        return samples

    def predict(
        self,
        adata: AnnData | None = None,
        *,
        n_samples: int = 30,
        key_added: str = "genot",
        rng: Seed = 0,
        source: Any = None,
        target: Any = None,
    ) -> None:
        """Write each cell's descendants at the next time point, or at `target`.

        It writes the slots that :meth:`TranslationProblem.predict` lists; ``.obs["genot_growth_rate"]``, the logarithm
        of ``genot_growth`` for a unit of time; ``["genot_fate_entropy"]``, how open the cell's final fate is; and for
        training cells with a prior from genes, ``["genot_proliferation"]`` and ``["genot_apoptosis"]``. Cos-var is of
        displacements. A `source` selects the cells of that time, or says that all cells are from it if none has it.
        Cells that have no descendants, such as those of the last time point, get NaN and no label.
        """
        course, cells, _ = self._course(), self._cells(adata, self.adata), Keys(key_added)
        trips = journeys(course.state.timeline, cells, source, target, select=True)
        x, empty = course.state.rep.embed(cells)
        n_samples, generator = as_count(n_samples, "n_samples", least=2), as_generator(rng)
        if "choice" not in self._cache:
            self._cache["choice"] = Choice.fit(course)
        summary = summarise(course, self._cache["choice"], x, trips, n_samples, generator)
        if cells is self.adata and self._scores is not None:
            summary.columns |= {"proliferation": self._scores[:, 0], "apoptosis": self._scores[:, 1]}
        if n_left := int(np.isnan(summary.mean[:, 0]).sum()):
            logger.info("%s cells have no later time point to go to, so their slots are NaN.", f"{n_left:,}")
        asked = {name: str(time) for name, time in (("source", source), ("target", target)) if time is not None}
        slots.write(key_added, (cells, summary.slots(empty, self._record(n_samples=n_samples, **asked))))

    def transform(self, adata: AnnData) -> np.ndarray:
        """The coordinates of any cells, in the space of ``X_genot``. Nothing is written."""
        self._require_prepared()
        return self._state.rep.transform(adata)

    def interpolate(self, time: Any, *, n_cells: int | None = None, rng: Seed = 0, genes: Any = None) -> AnnData:
        """Generate the population at any time between the first and the last. Nothing is written.

        Returns an AnnData with coordinates in ``.obsm["X_genot"]``, the normalised expression of `genes`, by default
        all, in ``.X``, the time in ``.obs``, and with a `label_key` the nearest observed label in ``genot_label``.
        By default it has as many cells as the time points around it, up to 10,000.
        """
        course, state = self._course(), self._state
        value, n_cells = self._value(time), None if n_cells is None else as_count(n_cells, "n_cells")
        require_memory(200 * (n_cells or 0) * state.snapshots[0].cells.shape[1], f"n_cells={n_cells}", "Lower it.")
        steady = self._findings.get("growth_source") != "shares"
        points, step = course.population(value, n_cells, as_generator(rng), steady=steady)
        obs = pd.DataFrame({state.timeline.key: value}, [f"generated-{index}" for index in range(len(points))])
        around = [one.labeller for one in state.snapshots[step : step + 2] if one.labeller is not None]
        if around:
            both = Labeller(
                np.vstack([a.points for a in around]), np.hstack([a.codes for a in around]), around[0].names
            )
            obs[Keys()["label"]] = pd.Categorical.from_codes(both(points[:, None]).argmax(axis=1), both.names.tolist())
        if state.decoder is None and genes is None:
            return AnnData(obs=obs, obsm={Keys().coordinates: points})
        decoder = require_decoder(state.decoder)
        return decoder.annotate(points, decoder.columns(genes), obs)

    def paths(
        self, adata: AnnData, times: Sequence[Any], *, n_samples: int = 1, rng: Seed = 0, source: Any = None
    ) -> np.ndarray:
        """Follow single cells through `times`, observed or not: cells by samples by times by dimensions.

        Cells start at their own time, or all at `source`; no time may be earlier than that. Nothing is written.
        """
        course, generator, values = self._course(), as_generator(rng), [self._value(time) for time in times]
        timeline, x = course.state.timeline, self.transform(adata)
        trips = journeys(timeline, adata, source, timeline.labels[-1], select=False)
        if sum(len(trip[0]) for trip in trips) < len(x) or min(values) < timeline.values[trips[-1][1]]:
            raise ValueError(
                "Paths run forward: give cells from before the last time point, and no times before theirs."
            )
        shape = (len(x), as_count(n_samples, "n_samples"), len(values), x.shape[1])
        require_memory(
            8 * (len(values) + len(timeline)) * n_samples * x.size, "These paths", "Give fewer cells or samples."
        )
        paths = np.empty(shape, np.float32)
        for rows, start, end in trips:
            stations = [np.repeat(x[rows], n_samples, axis=0)]
            stations += [
                one.reshape(stations[0].shape) for one in course.chain(x[rows], start, end, n_samples, generator)
            ]
            for index, value in enumerate(values):
                step = min(int(np.searchsorted(timeline.values, value, side="right")), end) - 1
                points = course.between(stations[step - start], stations[step - start + 1], step, value)
                paths[rows, :, index] = points.reshape(len(rows), n_samples, -1)
        return paths

    def _check_prediction(self, options: dict[str, Any]) -> None:
        journeys(self._state.timeline, self.adata, options.get("source"), options.get("target"), select=True)

    def _describe(self) -> dict[str, str]:
        state = self._state
        sizes = [
            f"{label} ({one.n_cells:,})" for label, one in zip(state.timeline.labels, state.snapshots, strict=True)
        ]
        lines = {
            "cells": f"{sum(one.n_cells for one in state.snapshots):,} cells, {state.rep.describe()}",
            "times": ", ".join(sizes if len(sizes) <= 8 else [*sizes[:5], f"{len(sizes) - 6} more", sizes[-1]]),
            "growth": f"{self._settings['growth']}, prior: {self._settings['growth_prior'] or 'none'}",
        }
        if "growth_source" in self._findings:
            lines["growth"] = growth.describe(self._findings["growth_source"], self._settings)
        if self._settings.get("composition") == "estimate":
            lines["root"] = self._settings["root_taken"]
        return lines

    def _value(self, time: Any) -> float:
        timeline = self._state.timeline
        if not timeline.values[0] <= (value := timeline.value(time)) <= timeline.values[-1]:
            raise ValueError(
                f"The time {time!r} is not between {timeline.labels[0]} and {timeline.labels[-1]}, the first "
                "and the last."
            )
        return value
