"""What the three problems have in common."""

from collections.abc import Callable
from html import escape
from typing import Any, Self

import numpy as np
from anndata import AnnData

from scgenot._messages import NotFittedError
from scgenot._text import PathLike
from scgenot._version import __version__
from scgenot.core.diagnostics import announce
from scgenot.core.model import GENOT
from scgenot.problems.slots import storable

_REPORTED = 10_000


class Problem:
    """``prepare`` fits the preprocessing, ``solve`` fits the model, and ``predict`` writes the results."""

    _state: Any
    adata: Any
    solve: Callable[..., Self]
    predict: Callable[..., None]
    transform: Callable[..., np.ndarray]

    def __init__(self) -> None:
        #: The fitted array model.
        self.model: GENOT | None = None
        self._settings: dict[str, Any] = {}
        self._findings: dict[str, Any] = {}
        self._cache: dict[Any, Any] = {}

    @property
    def params(self) -> dict[str, Any]:
        """The settings of ``prepare`` and ``solve``, with the values that were chosen from the data."""
        return self._solved().params | self._settings | {"problem": type(self).__name__, "version": __version__}

    @property
    def diagnostics(self) -> dict[str, Any]:
        """What the fit found out about itself; ``"warnings"`` lists its doubts."""
        own = self._solved().diagnostics
        return own | self._findings | {"warnings": [*own["warnings"], *self._findings.get("warnings", [])]}

    def save(self, path: PathLike) -> None:
        """Write the solved problem to one file, from which :func:`scgenot.load` predicts without the training data."""
        from scgenot.problems.storage import save

        save(self, path)

    def summary(self) -> dict[str, str]:
        """The fit in a few lines of plain words, by topic."""
        if not self._settings:
            return {"state": "not prepared; call prepare(...)"}
        if self.model is None:
            return self._describe() | {"state": "not solved; call solve()"}
        params, found = self.params, self.diagnostics
        plan = ", ".join(f"{name}={params[name]:.3g}" for name in ("alpha", "epsilon", "tau_a", "tau_b"))
        converged = "converged" if found["converged"] else "NOT converged"
        matched = "match" if found["target_matched"] else "do NOT match"
        verdict = {"verdict": found["verdict_text"]} if "verdict_text" in found else {}
        if found.get("verdict") == "untrusted":
            verdict = {"verdict": f"{found['verdict_text'].split(':')[0]}; see the warnings."}
        lines = (
            self._describe()
            | verdict
            | {
                "plan": f"{params['cost']}, {plan}; {converged}, {found['effective_partners']:.0f} partners a cell",
                "flow": f"generated cells {matched} the target; fitted in {found['seconds']:.0f} s",
            }
        )
        return lines | {f"warning {number}": text for number, text in enumerate(found["warnings"], 1)}

    def report(self, path: PathLike, adata: AnnData | None = None, *, key: str = "genot") -> None:
        """Write one self-contained HTML file with the verdict, figures, scores and settings. No object is changed.

        It shows the results that `adata`, by default the training cells, holds under `key`, and predicts them for a
        sample of the cells if it holds none.
        """
        from scgenot.pl.page import report

        cells, record = self._training_cells() if adata is None else adata, self._record()
        if cells is None:
            report(AnnData(uns={key: storable(record)}), path, key=key)
            return
        rows = np.sort(np.random.default_rng(0).permutation(cells.n_obs)[:_REPORTED])
        shown = cells[rows].to_memory(copy=True)
        if "params" not in shown.uns.get(key, {}):
            kept = shown.uns.get(key, {})
            self.predict(shown, key_added=key)
            shown.uns[key] |= kept
        report(shown, path, key=key, **self._report_parts(shown, key))

    def _repr_html_(self) -> str:
        rows = (
            f"<tr><th>{escape(topic)}</th><td style='text-align:left'>{escape(text)}</td></tr>"
            for topic, text in self.summary().items()
        )
        return f"<table><caption style='text-align:left'><b>{type(self).__name__}</b></caption>{''.join(rows)}</table>"

    def __repr__(self) -> str:
        lines = self.summary()
        width = max(map(len, lines))
        return "\n".join([type(self).__name__, *(f"  {topic:<{width}}  {text}" for topic, text in lines.items())])

    def _lines(self) -> list[str]:
        return [
            f"{topic}: {text}" for topic, text in self.summary().items() if not topic.startswith(("warning", "verdict"))
        ]

    def _training_cells(self) -> AnnData | None:
        return self.adata

    def _report_parts(self, shown: AnnData, key: str) -> dict[str, Any]:
        """What the report can draw beyond the slots."""
        return {"basis": self.transform(shown)}

    def _check_prediction(self, options: dict[str, Any]) -> None:
        """Refuse options of ``predict`` that cannot work, so that a tool need not find that out after the fit."""

    def _describe(self) -> dict[str, str]:
        raise NotImplementedError

    def _solved_with(self, model: GENOT, findings: dict[str, Any], estimate: bool) -> Self:
        announce(findings.get("warnings", []))
        self._settings["composition"] = "estimate" if estimate else "same"
        self.model, self._findings, self._cache = model, findings, {}
        return self

    def _prepared_with(self, **settings: Any) -> Self:
        self._settings, self.model, self._findings = settings, None, {}
        return self

    def _require_prepared(self) -> None:
        if not self._settings:
            raise NotFittedError("The problem is not prepared. Call prepare(...) first.")

    def _solved(self) -> GENOT:
        if self.model is None:
            raise NotFittedError(
                f"The problem is not solved. Call {'' if self._settings else 'prepare(...) and '}solve() first."
            )
        return self.model

    def _record(self, **extra: Any) -> dict[str, Any]:
        return {"params": self.params | extra, "diagnostics": self.diagnostics, "summary": self._lines()}

    @staticmethod
    def _require_training_cells(training: AnnData | None, action: str) -> AnnData:
        if training is None:
            raise ValueError(f"{action} needs the training cells, which a loaded problem does not hold. Fit it anew.")
        return training

    @staticmethod
    def _cells(adata: AnnData | None, training: AnnData | None) -> AnnData:
        """The cells that the user gave, or else the training cells."""
        if adata is None and training is None:
            raise ValueError("A loaded problem does not hold its training cells. Pass the cells as adata.")
        return training if adata is None else adata
