"""The analyses of a solved time course that link observed cells: descendants, ancestors, transitions and fates."""

from collections.abc import Sequence
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from scgenot._checks import Seed, as_count, as_generator
from scgenot._docs import documented
from scgenot._labels import as_labels
from scgenot._messages import not_found
from scgenot.metrics import labels as label_metrics
from scgenot.metrics import terminal
from scgenot.pp.cells import require_cells
from scgenot.pp.expression import require_decoder
from scgenot.problems import slots
from scgenot.problems.one_space import OneSpaceProblem
from scgenot.problems.reference import column, read_labels
from scgenot.problems.slots import Slots
from scgenot.problems.temporal import groups
from scgenot.problems.temporal.drivers import correlate
from scgenot.problems.temporal.dynamics import Dynamics, TemporalState
from scgenot.problems.temporal.groups import Groups
from scgenot.problems.temporal.options import TemporalParams
from scgenot.problems.temporal.state import TemporalData
from scgenot.problems.temporal.transitions import Transitions
from scgenot.problems.times import Time

Given = TypeVar("Given")


class Descent(OneSpaceProblem[TemporalParams, TemporalState, TemporalData]):
    """The part of :class:`~scgenot.TemporalProblem` that moves mass between the cells of its time points."""

    _latest: Dynamics | None = None

    @documented()
    def push(
        self,
        source: Time,
        target: Time,
        data: ArrayLike | None = None,
        subset: ArrayLike | None = None,
        *,
        scale_by_marginals: bool = False,
        normalize: bool = True,
        return_all: bool = False,
        key_added: str | None = "genot_push",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> np.ndarray | dict[Time, np.ndarray]:
        """Find the descendants at `target` of some cells at `source`.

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
        key_added
            The column to write, or `None`.
        {adata}
        {rng}

        Returns
        -------
        The mass on the cells of `target`, in their order. It writes the mass at every time on the way, and NaN at
        other times, to ``.obs[key_added]``.

        Examples
        --------
        {time_course}
        >>> problem.push(0, 4, "cell_type", "Progenitor").shape
        (200,)
        """
        cells, moves = self._moves(adata, rng)
        span = self._state.timeline.span(source, target)
        masses = groups.move(moves, cells, span, data, subset, forward=True, grow=not scale_by_marginals)
        return groups.deliver(moves, cells, masses, None if return_all else span[1], normalize, key_added)

    @documented()
    def pull(
        self,
        source: Time,
        target: Time,
        data: ArrayLike | None = None,
        subset: ArrayLike | None = None,
        *,
        scale_by_marginals: bool = False,
        normalize: bool = True,
        return_all: bool = False,
        key_added: str | None = "genot_pull",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> np.ndarray | dict[Time, np.ndarray]:
        """Find the ancestors at `source` of some cells at `target`.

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
        key_added
            The column to write, or `None`.
        {adata}
        {rng}

        Returns
        -------
        The mass on the cells of `source`, in their order. It writes the mass at every time on the way, and NaN at
        other times, to ``.obs[key_added]``.

        Examples
        --------
        {time_course}
        >>> problem.pull(0, 4, "cell_type", "Alpha").shape
        (200,)
        """
        cells, moves = self._moves(adata, rng)
        span = self._state.timeline.span(source, target)
        masses = groups.move(moves, cells, span, data, subset, forward=False, grow=not scale_by_marginals)
        return groups.deliver(moves, cells, masses, None if return_all else span[0], normalize, key_added)

    @documented()
    def cell_transition(
        self,
        source: Time,
        target: Time,
        source_groups: Groups | None = None,
        target_groups: Groups | None = None,
        *,
        forward: bool = True,
        aggregation_mode: Literal["annotation", "cell"] = "annotation",
        normalize: bool = True,
        key_added: str | None = "genot",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Tabulate what the groups at `source`, the rows, become at `target`, the columns.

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
        {key_added}
        {adata}
        {rng}

        Returns
        -------
        The table. Unless `key_added` is `None` or the table is by cell, it writes the joint masses to
        ``.uns["genot"]["transitions"]``, for the plots.

        Examples
        --------
        {time_course}
        >>> problem.cell_transition(2, 4).loc["Alpha"].idxmax()
        'Alpha'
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

    @documented()
    def fate_probabilities(
        self,
        label_key: str | None = None,
        *,
        target: Time | None = None,
        key_added: str = "genot",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """The share of each label among each cell's labelled descendants.

        Parameters
        ----------
        label_key
            The column of labels. By default that of the fit.
        target
            The time of those descendants. By default the last.
        {key_added}
        {adata}
        {rng}

        Returns
        -------
        Cells by labels, which it also writes to ``.obsm["genot_fates"]``. Cells at `target` have their own label, and
        later cells NaN.

        Examples
        --------
        {time_course}
        >>> len(problem.fate_probabilities())
        600
        """
        cells, fates = self._fates(label_key, target, adata, rng)
        slots.write(key_added, (cells, Slots(tables={"fates": (fates.to_numpy(), fates.columns)})), replace=False)
        return fates

    @documented()
    def driver_genes(
        self,
        fate: str | float,
        *,
        label_key: str | None = None,
        source: Time | None = None,
        target: Time | None = None,
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Rank genes by their correlation with the probability of a fate, within time points.

        Fates derive from the same expression, so the p-values are optimistic.

        Parameters
        ----------
        fate
            A label at `target`.
        label_key
            The column of labels. By default that of the fit.
        source
            The time of the cells to compare. By default all before `target`.
        target
            The time of the fate. By default the last.
        {adata}
        {rng}

        Returns
        -------
        Genes by ``correlation``, ``pval`` and ``qval``. Nothing is written.

        Examples
        --------
        {time_course}
        >>> adata.var["follows"][problem.driver_genes("Alpha").index[0]]
        'Alpha'
        """
        cells, fates = self._fates(label_key, target, adata, rng)
        timeline, decoder, name = self._state.timeline, require_decoder(self._state.decoder), as_labels([fate])[0]
        if name not in fates:
            raise not_found("The fate", fate, "the labels of the target time", fates.columns)
        times, last = timeline.positions(cells.obs[timeline.key]), timeline.labels[-1] if target is None else target
        used = times < timeline.position(last) if source is None else times == timeline.span(source, last)[0]
        return correlate(decoder.observed(cells), np.where(used, fates[name], np.nan), times, decoder.features.names)

    @documented()
    def ct_error(
        self,
        allowed: label_metrics.Allowed,
        *,
        by_target: bool = False,
        label_key: str | None = None,
        key_added: str = "genot",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> float:
        """The share of mass that goes from one time point to the next by a transition that is not allowed.

        Parameters
        ----------
        allowed
            The transitions between labels, as in :func:`scgenot.metrics.ct_error`.
        by_target
            Let every later type count alike, however rare, as Klein et al. 2024 do.
        label_key
            The column of labels. By default that of the fit.
        {key_added}
        {adata}
        {rng}

        Returns
        -------
        The share. It writes ``.obs["genot_ct_error"]``, and to ``.uns["genot"]["metrics"]`` both ``"ct_error"`` and
        ``"ct_error_independent"``, the score of random descendants.

        Examples
        --------
        {time_course}
        >>> problem.ct_error(adata.uns["allowed_transitions"]) < 0.3
        True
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
        pairs = label_metrics.known_transitions(allowed, labels.categories)
        arguments = (pd.DataFrame(reached, columns=labels.categories), labels, pairs)
        score, per_cell = (
            label_metrics.ct_error(*arguments, weights=mass, by_target=by_target),
            label_metrics.ct_error(*arguments, per_cell=True),
        )
        blind = label_metrics.ct_error(
            pd.DataFrame(chance, columns=labels.categories), labels, pairs, by_target=by_target
        )
        result = Slots(
            columns={"ct_error": per_cell}, record={"metrics": {"ct_error": score, "ct_error_independent": blind}}
        )
        slots.write(key_added, (cells, result), replace=False)
        return float(score)

    @documented()
    def kernel(self, adata: AnnData | None = None, *, stay: float = 0.2, rng: Seed = 0) -> Any:
        """The fit as a Markov chain for CellRank. At the last time point a cell always moves to a neighbour.

        Parameters
        ----------
        {adata}
        stay
            The probability that a cell moves to a neighbour of its own time, and not to its descendants.
        {rng}

        Returns
        -------
        A sparse kernel, ready for :class:`cellrank.estimators.GPCCA`. Nothing is written.

        Examples
        --------
        {time_course}
        >>> problem.kernel().transition_matrix.shape
        (600, 600)
        """
        cellrank = terminal.import_cellrank()
        if not 0 <= stay < 1:
            raise ValueError(f"stay must be at least 0 and below 1, not {stay!r}.")
        cells, moves = self._moves(adata, rng)
        if cells.X is None:
            raise ValueError("CellRank needs adata.X. Put any matrix there, such as the coordinates.")
        return cellrank.kernels.PrecomputedKernel(moves.markov_chain(stay), adata=cells)

    @documented()
    def tsi(
        self,
        terminal_states: Sequence[str | float],
        *,
        label_key: str | None = None,
        n_macrostates: int = 15,
        max_cells: int = 1000,
        key_added: str = "genot",
        adata: AnnData | None = None,
        rng: Seed = 0,
    ) -> float:
        """Terminal state identification: how soon CellRank's macrostates hold the known terminal states. 1 is best.

        Parameters
        ----------
        terminal_states
            Their labels.
        label_key
            The column of labels. By default that of the fit.
        n_macrostates
            The most to try.
        max_cells
            The most cells for CellRank, which works on dense matrices unless SLEPc is installed.
        {key_added}
        {adata}
        {rng}

        Returns
        -------
        The score. It writes ``.obs["genot_macrostate"]`` for the fewest macrostates that find the most, and ``"tsi"``
        and ``"tsi_curve"`` to ``.uns["genot"]["metrics"]``.

        Examples
        --------
        {time_course}
        >>> problem.tsi(["Alpha"], n_macrostates=3, max_cells=200) > 0
        True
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

    def _dynamics(self) -> Dynamics:
        if self._latest is None or self._latest.model is not self.model:
            self._latest = Dynamics(self._solved(), self._state)
        return self._latest

    def _label_key(self, given: Given | None) -> Given | str:
        if given is not None:
            return given
        if self._params.label_key is None:
            raise ValueError("Name the column of labels: the problem was prepared without a label_key.")
        return self._params.label_key

    def _moves(self, adata: AnnData | None, rng: Seed) -> tuple[AnnData, Transitions]:
        dynamics, cells = self._dynamics(), require_cells(self._cells(adata), "adata")
        times = dynamics.state.timeline.positions(column(cells, dynamics.state.timeline.key, "time_key"))
        members = [np.flatnonzero(times == time) for time in range(len(dynamics.state.timeline))]
        return cells, Transitions(dynamics, self.transform(cells), members, int(as_generator(rng).integers(2**31)))

    def _fates(
        self, label_key: str | None, target: Time | None, adata: AnnData | None, rng: Seed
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
