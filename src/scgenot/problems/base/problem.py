"""The base class of every problem."""

import inspect
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar, Unpack

import numpy as np
import pandas as pd
from anndata import AnnData

from scgenot._messages import NotFittedError, logger, warn
from scgenot._problem_table import BY_CLASS_NAME
from scgenot._records import from_mapping, plain, record
from scgenot._text import PathLike
from scgenot._validation import Seed
from scgenot._version import __version__
from scgenot.checks.verdict import Verdict
from scgenot.constants import base as constants
from scgenot.core.model import GENOT
from scgenot.core.options import SolverOptions, check_names
from scgenot.core.ot.costs import Cost
from scgenot.core.parallel import alone
from scgenot.io import archive
from scgenot.marginals.options import Composition, Estimated
from scgenot.pp.atac.fragments import count_into_training_peaks
from scgenot.pp.cells import make_writable
from scgenot.pp.representations import Representation
from scgenot.problems.base import slots
from scgenot.problems.base.slots import Slots, storable
from scgenot.problems.base.summaries import Prediction

Params = TypeVar("Params")
State = TypeVar("State")
Data = TypeVar("Data")


@record("solution")
class Solution:
    """What a solved problem knows beside its model. Format version 1 has a `verdict` for translations only."""

    verdict: Verdict | None
    estimated: bool = False
    seed: int | None = None
    growth_source: str | None = None
    #: For each step of a time course with labels, the columns of its table of transitions.
    transitions: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Prepared(Generic[Params, State, Data]):
    """What ``prepare`` leaves."""

    #: The options, with the values that were chosen from the data.
    params: Params
    #: What prediction needs beside the model. It is saved.
    state: State
    #: What only ``solve`` and the baselines need. A loaded problem lacks it.
    data: Data | None


class Problem(ABC, Generic[Params, State, Data]):
    """``prepare`` fits the preprocessing, ``solve`` fits the model, and ``predict`` writes the results.

    A problem writes its own ``prepare``, which ends in :meth:`_hold`, and the abstract methods.
    """

    #: The dataclass of the resolved options.
    _PARAMS: ClassVar[type]
    #: The τ of the side whose marginal is estimated.
    _TAU: ClassVar[Literal["tau_a", "tau_b"]] = "tau_a"

    #: The fitted array model.
    model: GENOT | None = None
    #: The training cells that results are written to; `None` in a problem that was loaded.
    adata: AnnData | None = None
    _prepared: Prepared[Params, State, Data] | None = None
    _solution = Solution(verdict=None)

    def solve(
        self,
        *,
        composition: Composition = "auto",
        alpha: float | None = None,
        epsilon: float | None = None,
        tau_a: float | None = None,
        tau_b: float | None = None,
        cost: Cost | None = None,
        rng: Seed = 0,
        **solver: Unpack[SolverOptions],
    ) -> Self:
        """Fit the model. An option that is `None` gets the problem's own default.

        Parameters
        ----------
        composition
            Whether cell types may be more common in one sample than in the other. ``"estimate"`` finds their
            proportions before cells are matched, and ``"same"`` takes them to be equal. ``"auto"`` estimates, unless
            you give a τ below 1, any τ for the estimated side (the target of a translation, and else the source), or a
            preset.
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
        The problem. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> adata = sg.datasets.simulate_time_course(600, times=(0, 2, 4), n_genes=60)
        >>> problem = sg.tl.temporal(adata, "day", label_key="cell_type")
        >>> problem.solve(epsilon=0.02).params["epsilon"]
        0.02
        """
        given = dict(solver, alpha=alpha, epsilon=epsilon, tau_a=tau_a, tau_b=tau_b, cost=cost)
        self.model, solution = self._solve(composition, given, rng)
        if isinstance(rng, int | np.integer):
            solution = replace(solution, seed=int(rng))
        self._solution = solution

        verdict = solution.verdict
        assert verdict is not None
        for doubt in verdict.warnings:
            warn(doubt)
        if verdict.word == "unchecked":
            logger.info("%s", verdict.text)
        return self

    def predict(
        self,
        adata: AnnData | PathLike | None = None,
        *,
        n_samples: int = 30,
        key_added: str = "genot",
        rng: Seed = 0,
        **query: Any,
    ) -> AnnData | None:
        """Predict what each cell would be in the target, and write the results into the cells' object.

        Parameters
        ----------
        adata
            Any cells of the training assay, as raw as the training cells were; by default those. A model of peaks also
            takes the path of a fragments file.
        n_samples
            Predictions drawn for each cell.
        key_added
            What stands for ``genot`` in the names of the results.
        rng
            A seed or a generator.
        **query
            Which prediction is wanted, in a problem that has several. Such a problem names these keywords.

        Returns
        -------
        The counted cells if it was given a file, and else nothing.
        It writes ``.obsm["X_genot"]``, ``.obs["genot_uncertainty"]``, ``["genot_cos_var"]``, ``["genot_growth"]``,
        ``["genot_novelty"]`` and ``.uns["genot"]``; with a `label_key` also ``.obsm["genot_probabilities"]``,
        ``.obs["genot_label"]`` and ``["genot_confidence"]``; and ``.obs["genot_empty"]`` if some cells have no counts.
        What a problem writes beyond these is listed with its function in :mod:`scgenot.tl`.

        Examples
        --------
        >>> import scgenot as sg
        >>> atac, rna, genes = sg.datasets.simulate_multiome(800, n_genes=200)
        >>> atac, rna, new_atac, new_rna = sg.datasets.unpaired_split(atac, rna, 160)
        >>> problem = sg.tl.translate(atac, rna, genes=genes, label_key="cell_type")
        >>> problem.predict(new_atac)
        >>> "genot_label" in new_atac.obs
        True
        """
        self._solved()
        check_names(query, [*keywords_of(self.predict), *keywords_of(self._predict)])
        generator = slots.check_prediction(n_samples, key_added, rng)
        cells = make_writable(self._cells(adata), "adata")

        prediction = self._predict(cells, n_samples, generator, **query)
        if prediction.empty.any():
            prediction.summary.mark_empty(prediction.empty)

        record = self._record(n_samples=n_samples, **prediction.asked) | prediction.tables
        record["metrics"] = {}
        result = prediction.summary.slots(record)
        result.start = prediction.start
        result.positions = prediction.positions
        slots.write(key_added, (cells, result), *self._other_results(cells, record))

        if isinstance(adata, str | os.PathLike):
            return cells
        return None

    @abstractmethod
    def _solve(self, composition: Composition, given: Mapping[str, Any], rng: Seed) -> tuple[GENOT, Solution]:
        """Resolve the options, decide the marginals, fit the model, and reach a verdict."""

    @abstractmethod
    def _predict(self, adata: AnnData, n_samples: int, rng: np.random.Generator, *_: Any, **query: Any) -> Prediction:
        """Draw samples for the cells, and summarise them. A problem declares its `query` as keyword-only parameters."""

    @abstractmethod
    def _input(self) -> Representation:
        """The representation of the cells that the problem predicts."""

    @abstractmethod
    def _describe(self) -> dict[str, str]:
        """The problem's own lines of the summary."""

    @abstractmethod
    def _figure_options(self, shown: AnnData, key: str) -> dict[str, Any]:
        """Keywords for the report, with what it can draw beyond the results in `shown`."""

    def _other_results(self, cells: AnnData, record: dict[str, Any]) -> list[tuple[AnnData, Slots]]:
        """What a prediction for `cells` writes into other objects."""
        return []

    @property
    def params(self) -> dict[str, Any]:
        """The options of the fit, with the values that were chosen from the data. Any of them can be given back."""
        solution = self._solution
        values = self._solved().params | plain(vars(self._params))
        if solution.estimated and values[self._TAU] == 1:
            values[self._TAU] = Estimated(1)
        values["composition"] = "estimate" if solution.estimated else "same"
        if solution.seed is not None:
            values["rng"] = solution.seed
        values["problem"] = type(self).__name__
        values["version"] = __version__
        return values

    @property
    def diagnostics(self) -> dict[str, Any]:
        """What the fit found out about itself; ``"warnings"`` lists its doubts."""
        diagnostics = self._solved().diagnostics
        verdict = self._solution.verdict
        if verdict is not None:
            warnings = diagnostics["warnings"] + verdict.warnings
            diagnostics |= verdict.plain()
            diagnostics["warnings"] = warnings
        if self._solution.growth_source is not None:
            diagnostics["growth_source"] = self._solution.growth_source
        return diagnostics

    def checks(self) -> pd.DataFrame:
        """The checks that the verdict is made of.

        Returns
        -------
        Checks by their ``status``, which is ``"passed"``, ``"failed"`` or ``"not run"``, and their ``finding``. A model
        that was saved in format version 1 or 2 has no rows. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> adata = sg.datasets.simulate_time_course(600, times=(0, 2, 4), n_genes=60)
        >>> problem = sg.tl.temporal(adata, "day", label_key="cell_type")
        >>> problem.checks().loc["convergence", "status"]
        'passed'
        """
        checks = self.diagnostics.get("checks", {})
        return pd.DataFrame.from_dict(checks, orient="index", columns=["status", "finding"])

    def save(self, path: PathLike) -> None:
        """Write the solved problem to one file, from which :func:`scgenot.load` predicts without the training data.

        Parameters
        ----------
        path
            The file. An earlier one stays until this is whole.

        Returns
        -------
        Nothing, and no slot is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> adata = sg.datasets.simulate_time_course(600, times=(0, 2, 4), n_genes=60)
        >>> problem = sg.tl.temporal(adata, "day", label_key="cell_type")
        >>> problem.save("model.h5")
        """
        # A user's own subclass is saved as the problem that it derives from.
        class_name = next(kind.__name__ for kind in type(self).__mro__ if kind.__name__ in BY_CLASS_NAME)
        contents = {
            "problem": BY_CLASS_NAME[class_name].package,
            "state": self._state,
            "settings": plain(vars(self._params)),
            "solution": self._solution,
        }
        archive.write_model(path, self._solved(), contents)

    @classmethod
    def _restore(cls, settings: Mapping[str, Any], state: State, model: GENOT, solution: Solution) -> Self:
        """The problem that :meth:`save` wrote. It has no training cells."""
        problem = cls.__new__(cls)
        problem._hold(from_mapping(cls._PARAMS, settings), state, None)
        problem.model = model
        problem._solution = solution
        return problem

    def summary(self) -> dict[str, str]:
        """The fit in a few lines of plain words.

        Returns
        -------
        A line for each topic, as ``print(problem)`` shows them. Nothing is written.

        Examples
        --------
        >>> import scgenot as sg
        >>> adata = sg.datasets.simulate_time_course(600, times=(0, 2, 4), n_genes=60)
        >>> problem = sg.tl.temporal(adata, "day", label_key="cell_type")
        >>> problem.summary()["times"]
        '0 (200), 2 (200), 4 (200)'
        """
        if self._prepared is None:
            return {"state": "not prepared; call prepare(...)"}
        lines = self._describe()
        if self.model is None:
            return lines | {"state": "not solved; call solve()"}

        verdict = self._solution.verdict
        if verdict is not None and verdict.warnings:
            headline = verdict.text.split(":")[0]
            lines["verdict"] = f"{headline}; see the warnings."
        elif verdict is not None:
            lines["verdict"] = verdict.text

        lines |= self.model._state().describe()
        for number, text in enumerate(self.diagnostics["warnings"], start=1):
            lines[f"warning {number}"] = text
        return lines

    def report(self, path: PathLike, adata: AnnData | None = None, *, key: str = "genot") -> None:
        """Write one self-contained HTML file with the verdict, figures, scores and settings.

        Parameters
        ----------
        path
            The file.
        adata
            The cells to show, by default the training cells. If they hold no results, some are predicted.
        key
            The ``key_added`` of the results.

        Returns
        -------
        Nothing, and no object is changed.

        Examples
        --------
        >>> import scgenot as sg
        >>> adata = sg.datasets.simulate_time_course(600, times=(0, 2, 4), n_genes=60)
        >>> problem = sg.tl.temporal(adata, "day", label_key="cell_type")
        >>> problem.report("fit.html")
        """
        from scgenot.pl.page import report

        cells = self.adata if adata is None else self._cells(adata)
        if cells is None:
            report(AnnData(uns={key: storable(self._record())}), path, key=key)
            return

        shuffled = np.random.default_rng(0).permutation(cells.n_obs)
        rows = np.sort(shuffled[: constants.REPORT_CELLS])
        shown = cells[rows].to_memory(copy=True)
        stored = shown.uns.get(key, {})
        with alone():
            if "params" not in stored:
                self.predict(shown, key_added=key)
                shown.uns[key] |= stored
            report(shown, path, key=key, **self._figure_options(shown, key))

    def _repr_html_(self) -> str:
        rows = ""
        for topic, text in self.summary().items():
            rows += f"<tr><th>{escape(topic)}</th><td style='text-align:left'>{escape(text)}</td></tr>"
        caption = f"<caption style='text-align:left'><b>{type(self).__name__}</b></caption>"
        return f"<table>{caption}{rows}</table>"

    def __repr__(self) -> str:
        summary = self.summary()
        width = max(len(topic) for topic in summary)
        lines = [f"  {topic:<{width}}  {text}" for topic, text in summary.items()]
        return "\n".join([type(self).__name__, *lines])

    def _hold(self, params: Params, state: State, data: Data | None) -> Self:
        """Keep what ``prepare`` found, and forget an earlier fit."""
        self._prepared = Prepared(params=params, state=state, data=data)
        self.model = None
        self._solution = Solution(verdict=None)
        return self

    @property
    def _params(self) -> Params:
        return self._require_prepared().params

    @property
    def _state(self) -> State:
        return self._require_prepared().state

    @property
    def _data_if_held(self) -> Data | None:
        return self._require_prepared().data

    def _data(self, action: str) -> Data:
        """The training data, or an error which says that `action` needs them."""
        return require_training(self._data_if_held, action)

    def _require_prepared(self) -> Prepared[Params, State, Data]:
        if self._prepared is None:
            raise NotFittedError("The problem is not prepared. Call prepare(...) first.")
        return self._prepared

    def _solved(self) -> GENOT:
        if self.model is None:
            steps = "solve()" if self._prepared else "prepare(...) and solve()"
            raise NotFittedError(f"The problem is not solved. Call {steps} first.")
        return self.model

    def _cells(self, adata: AnnData | PathLike | None) -> AnnData:
        """The cells that the user gave, or those of a fragments file, or else the training cells."""
        if isinstance(adata, str | os.PathLike):
            return self._count_fragments(adata)
        if adata is not None:
            return adata
        if self.adata is None:
            raise ValueError("A loaded problem does not hold its training cells. Pass the cells as adata.")
        return self.adata

    def _count_fragments(self, path: PathLike, barcodes: Sequence[str] | None = None) -> AnnData:
        """The cells of a fragments file, in the peaks of the fit."""
        features = getattr(self._input(), "features", None)
        return count_into_training_peaks(features, path, barcodes)

    def _record(self, **asked: object) -> dict[str, Any]:
        """What every prediction says of its fit in ``.uns``."""
        lines = []
        for topic, text in self.summary().items():
            if not topic.startswith(("warning", "verdict")):
                lines.append(f"{topic}: {text}")
        return {"params": self.params | asked, "diagnostics": self.diagnostics, "summary": lines}


def keywords_of(method: Callable[..., object]) -> list[str]:
    """The names of a method's keyword-only parameters."""
    parameters = inspect.signature(method).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def require_training(held: Data | None, action: str) -> Data:
    """Return what a problem holds of its training cells, if it does."""
    if held is None:
        raise ValueError(f"{action} needs the training cells, which a loaded problem does not hold. Fit it anew.")
    return held
