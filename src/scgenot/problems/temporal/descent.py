"""The analyses of a solved time course that link observed cells: descendants, ancestors, transitions and fates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._checks import Seed, as_count, as_generator
from scgenot._labels import as_labels
from scgenot._messages import not_found
from scgenot.metrics import labels as label_metrics
from scgenot.metrics import terminal
from scgenot.pp.expression import require_decoder
from scgenot.pp.matrix import require_cells
from scgenot.problems import slots
from scgenot.problems.base import Problem
from scgenot.problems.reference import column, read_labels
from scgenot.problems.slots import Slots
from scgenot.problems.temporal import groups
from scgenot.problems.temporal.course import Course, TemporalState
from scgenot.problems.temporal.drivers import correlate
from scgenot.problems.temporal.transitions import Transitions


class Descent(Problem):
    """The part of :class:`~scgenot.TemporalProblem` that moves mass between the cells of its time points."""

    _state: TemporalState

    def push(
        self,
        source: Any,
        target: Any,
        data: Any = None,
        subset: Any = None,
        *,
        scale_by_marginals: bool = False,
        normalize: bool = True,
        return_all: bool = False,
        key_added: str | None = "genot_push",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> Any:
        """Find the descendants at `target` of some cells at `source`.

        Returns the mass on the cells of `target`, in their order. Writes the mass at every time on the way, and NaN at
        other times, to ``.obs[key_added]`` unless that is `None`.

        Parameters
        ----------
        source, target
            An earlier and a later time point.
        data, subset
            A column of ``.obs`` and the labels in it to follow; or a numeric column, or an array, of masses. By default
            all cells.
        scale_by_marginals
            Divide growth out, so that each cell passes on just its own mass.
        normalize
            Scale the mass at each time to sum to 1.
        return_all
            Return a dictionary with the mass at every time on the way.
        """
        settings = (not scale_by_marginals, normalize, return_all, key_added)
        return self._move(True, (source, target), data, subset, adata, rng, *settings)

    def pull(
        self,
        source: Any,
        target: Any,
        data: Any = None,
        subset: Any = None,
        *,
        scale_by_marginals: bool = False,
        normalize: bool = True,
        return_all: bool = False,
        key_added: str | None = "genot_pull",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> Any:
        """Find the ancestors at `source` of some cells at `target`.

        The arguments are those of :meth:`push`, and `source` is again the earlier time. Returns the mass on the cells
        of `source`, and writes ``.obs[key_added]``.
        """
        settings = (not scale_by_marginals, normalize, return_all, key_added)
        return self._move(False, (source, target), data, subset, adata, rng, *settings)

    def cell_transition(
        self,
        source: Any,
        target: Any,
        source_groups: Any = None,
        target_groups: Any = None,
        *,
        forward: bool = True,
        aggregation_mode: str = "annotation",
        normalize: bool = True,
        key_added: str | None = "genot",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Tabulate what the groups at `source`, the rows, become at `target`, the columns.

        Unless `key_added` is `None` or the table is by cell, its joint masses are written to
        ``.uns[key_added]["transitions"]``, for the plots.

        Parameters
        ----------
        source, target
            An earlier and a later time point.
        source_groups, target_groups
            A column of ``.obs``, or ``{column: labels}`` for some of its labels. By default the `label_key`.
        forward
            Each row sums to 1 and holds descendants. Otherwise each column does, and holds ancestors.
        aggregation_mode
            With ``"cell"``, the side that sums to 1 holds single cells.
        normalize
            Without it, the table holds joint masses.
        """
        if aggregation_mode not in ("annotation", "cell"):
            raise ValueError(f"aggregation_mode must be 'annotation' or 'cell', not {aggregation_mode!r}.")
        cells, moves = self._moves(adata, rng)
        span, by_cell = self._state.timeline.span(source, target), aggregation_mode == "cell"
        given = self._label_key(source_groups or target_groups), self._label_key(target_groups or source_groups)
        table = groups.transition_table(moves, cells, span, given, forward=forward, by_cell=by_cell)
        if key_added is not None and not by_cell:
            times = [str(self._state.timeline.labels[time]) for time in span]
            entry = {
                "mass": table.to_numpy(),
                "rows": table.index,
                "columns": table.columns,
                "times": times,
                "span": span,
            }
            entry["keys"] = [key if isinstance(key, str) else next(iter(key)) for key in given]
            slots.write(key_added, (cells, Slots(record={"transitions": {" to ".join(times): entry}})), replace=False)
        return groups.normalised(table, forward=forward) if normalize else table

    def fate_probabilities(
        self,
        label_key: str | None = None,
        *,
        target: Any = None,
        key_added: str = "genot",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """The share of each label among each cell's labelled descendants at `target`, by default the last time point.

        Writes the table, cells by labels, to ``.obsm["genot_fates"]``, and returns it. Cells at `target` have their own
        label, and later cells NaN.
        """
        cells, fates = self._fates(label_key, target, adata, rng)
        slots.write(key_added, (cells, Slots(tables={"fates": (fates.to_numpy(), fates.columns)})), replace=False)
        return fates

    def driver_genes(
        self,
        fate: Any,
        *,
        label_key: str | None = None,
        source: Any = None,
        target: Any = None,
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Rank genes by their correlation with the probability of `fate`, a label at `target`. Nothing is written.

        The cells are those at `source`, by default all before `target`, and they are compared within time points.
        Returns genes by ``correlation``, ``pval`` and ``qval``. Fates derive from the same expression, so the
        p-values are optimistic.
        """
        cells, fates = self._fates(label_key, target, adata, rng)
        timeline, decoder, name = self._state.timeline, require_decoder(self._state.decoder), as_labels([fate])[0]
        if name not in fates:
            raise not_found("The fate", fate, "the labels of the target time", fates.columns)
        times, last = timeline.positions(cells.obs[timeline.key]), timeline.labels[-1] if target is None else target
        used = times < timeline.position(last) if source is None else times == timeline.span(source, last)[0]
        return correlate(decoder.observed(cells), np.where(used, fates[name], np.nan), times, decoder.features.names)

    def ct_error(
        self,
        allowed: Any,
        *,
        label_key: str | None = None,
        key_added: str = "genot",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> float:
        """The share of mass that goes from one time point to the next by a transition that `allowed` does not list.

        `allowed` is as in :func:`scgenot.metrics.ct_error`. Writes ``.obs["genot_ct_error"]`` and
        ``.uns["genot"]["metrics"]["ct_error"]``, and returns the latter. ``"ct_error_independent"`` beside it is the
        score of random descendants.
        """
        cells, moves = self._moves(adata, rng)
        labels = read_labels(cells, self._label_key(label_key))
        one_hot = np.asarray(labels.codes)[:, None] == np.arange(len(labels.categories))
        (reached, chance), mass = np.full((2, *one_hot.shape), np.nan), np.zeros(cells.n_obs)
        for step, rows in enumerate(moves.members[:-1]):
            sums = moves.descendants(one_hot[moves.cells(step + 1)].astype(float), step, step + 1)[0]
            mass[rows] = sums.sum(axis=1) / self._state.ratios[step]
            reached[rows], chance[rows] = (
                groups.shares(sums),
                groups.shares(one_hot[moves.cells(step + 1)].sum(axis=0)[None]),
            )
        arguments = (pd.DataFrame(reached, columns=labels.categories), labels, allowed)
        score, per_cell = (
            label_metrics.ct_error(*arguments, weights=mass),
            label_metrics.ct_error(*arguments, per_cell=True),
        )
        blind = label_metrics.ct_error(pd.DataFrame(chance, columns=labels.categories), labels, allowed)
        result = Slots(
            columns={"ct_error": per_cell}, record={"metrics": {"ct_error": score, "ct_error_independent": blind}}
        )
        slots.write(key_added, (cells, result), replace=False)
        return score

    def kernel(self, adata: AnnData | None = None, *, stay: float = 0.2, rng: Seed = 0) -> Any:
        """A sparse CellRank kernel, ready for :class:`cellrank.estimators.GPCCA`. Nothing is written.

        A cell moves to its descendants, or with probability `stay` to a neighbour of its own time. At the last time
        point it always does the latter.
        """
        cellrank = terminal.import_cellrank()
        if not 0 <= stay < 1:
            raise ValueError(f"stay must be at least 0 and below 1, not {stay!r}.")
        cells, moves = self._moves(adata, rng)
        if cells.X is None:
            raise ValueError("CellRank needs adata.X. Put any matrix there, such as the coordinates.")
        return cellrank.kernels.PrecomputedKernel(moves.markov_chain(stay), adata=cells)

    def tsi(
        self,
        terminal_states: Sequence[Any],
        *,
        label_key: str | None = None,
        n_macrostates: int = 15,
        max_cells: int = 1000,
        key_added: str = "genot",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> float:
        """Terminal state identification: how soon CellRank's macrostates hold the known `terminal_states`. 1 is best.

        CellRank works on dense matrices unless SLEPc is installed, so it is given at most `max_cells` cells. Writes
        ``.obs["genot_macrostate"]`` for the fewest macrostates that find the most, and ``"tsi"`` and ``"tsi_curve"``
        to ``.uns["genot"]["metrics"]``. Returns the score.
        """
        terminal.import_cellrank()
        cells, moves = self._moves(adata, rng)
        labels = read_labels(cells, self._label_key(label_key))
        rows, fewer = moves.thinned(as_count(max_cells, "max_cells", least=100))
        found = terminal.identify(fewer.markov_chain(0.2), labels[rows], terminal_states, n_macrostates)
        states = pd.Series(found.macrostates, rows).reindex(np.arange(cells.n_obs)).array
        result = Slots(
            columns={"macrostate": states}, record={"metrics": {"tsi": found.score, "tsi_curve": found.curve}}
        )
        slots.write(key_added, (cells, result), replace=False)
        return found.score

    def _course(self) -> Course:
        return Course(self._solved(), self._state)

    def _label_key(self, given: Any) -> Any:
        if given is None and self._settings["label_key"] is None:
            raise ValueError("Name the column of labels: the problem was prepared without a label_key.")
        return self._settings["label_key"] if given is None else given

    def _moves(self, adata: AnnData | None, rng: Seed) -> tuple[AnnData, Transitions]:
        course, cells = self._course(), require_cells(self._cells(adata, self.adata), "adata")
        times = course.state.timeline.positions(column(cells, course.state.timeline.key, "time_key"))
        members = [np.flatnonzero(times == time) for time in range(len(course.state.timeline))]
        return cells, Transitions(
            course,
            self.transform(cells),
            members,
            int(as_generator(rng).integers(2**31)),
            self._cache.setdefault("steps", {}),
        )

    def _move(self, forward: bool, times: tuple, data: Any, subset: Any, adata: Any, rng: Seed, *settings: Any) -> Any:
        (grow, normalize, return_all, key_added), (cells, moves) = settings, self._moves(adata, rng)
        labels, (start, end) = self._state.timeline.labels, self._state.timeline.span(*times)
        origin = start if forward else end
        mass = groups.starting_mass(cells, data, subset, moves.cells(origin), labels[origin])
        masses = (moves.push if forward else moves.pull)(mass, start, end, grow=grow)
        by_time = {time: mass[:, 0] / (mass.sum() if normalize else 1) for time, mass in enumerate(masses, start)}
        if key_added is not None:
            values = np.full(cells.n_obs, np.nan)
            values[np.concatenate([moves.cells(time) for time in by_time])] = np.concatenate(list(by_time.values()))
            slots.write_values(cells, key_added, values)
        own = cells.obs[self._state.timeline.key]
        return (
            {own.iloc[moves.cells(t)[0]]: mass for t, mass in by_time.items()}
            if return_all
            else by_time[end if forward else start]
        )

    def _fates(
        self, label_key: str | None, target: Any, adata: AnnData | None, rng: Seed
    ) -> tuple[AnnData, pd.DataFrame]:
        (cells, moves), timeline = self._moves(adata, rng), self._state.timeline
        start = next(time for time, rows in enumerate(moves.members) if len(rows))
        end = timeline.span(timeline.labels[start], timeline.labels[-1] if target is None else target)[1]
        labels = groups.memberships(
            cells, self._label_key(label_key), moves.cells(end), "label_key", timeline.labels[end]
        )
        fates = np.full((cells.n_obs, labels.shape[1]), np.nan, np.float32)
        for time, sums in enumerate(moves.descendants(labels.to_numpy(), start, end), start):
            fates[moves.cells(time)] = groups.shares(sums)
        return cells, pd.DataFrame(fates, cells.obs_names, labels.columns.rename(None))
