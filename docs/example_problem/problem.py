"""The smallest problem: what each cell would be, had it been measured in the reference batch."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from anndata import AnnData

from scgenot._records import record
from scgenot._validation import Seed
from scgenot.checks.fit import check_fit
from scgenot.core.model import GENOT, fitted_model
from scgenot.core.options import Options
from scgenot.core.subproblem import Side, Subproblem
from scgenot.marginals.options import Composition
from scgenot.pp.obs import obs_column
from scgenot.problems.base.novelty import Novelty
from scgenot.problems.base.one_space import OneSpaceProblem, OneSpaceSetup, OneSpaceState
from scgenot.problems.base.problem import Solution
from scgenot.problems.base.summaries import Prediction, Summary, total_variance


@dataclass(frozen=True, kw_only=True)
class BatchSetup(OneSpaceSetup):
    """The options of ``prepare``."""

    batch_key: str
    reference: str


@record("batches")
class BatchState(OneSpaceState):
    """What prediction needs beside the model. As a record, it is saved with it."""

    variance: float
    novelty: Novelty


class BatchProblem(OneSpaceProblem[BatchSetup, BatchState, Subproblem]):
    """Carry cells over to a reference batch."""

    _PARAMS = BatchSetup

    def prepare(self, batch_key: str, reference: str) -> Self:
        """Fit one representation, and split the cells into source and target."""
        setup = BatchSetup(batch_key=batch_key, reference=reference)
        in_reference = (obs_column(self.adata, batch_key, "batch_key") == reference).to_numpy()
        embedding = setup.embed(self.adata, batch_key, None)
        source = embedding.x[~in_reference]
        target = embedding.x[in_reference]
        state = BatchState(
            rep=embedding.rep,
            decoder=None,
            variance=total_variance(target),
            novelty=Novelty.fit(source),
        )
        return self._hold(setup, state, Subproblem(Side(source), Side(target)))

    def _solve(self, composition: Composition, given: Mapping[str, Any], rng: Seed) -> tuple[GENOT, Solution]:
        if composition == "estimate":
            raise ValueError("Batches are taken to hold the same cell types. Leave composition out.")
        model = fitted_model([self._data("solve")], Options.parse(given), rng)
        return model, Solution(verdict=check_fit(model).conclude("This match"))

    def _predict(self, adata: AnnData, n_samples: int, rng: np.random.Generator) -> Prediction:
        model = self._solved()
        x, empty = self._state.rep.embed(adata)

        def draw(rows: np.ndarray, batch_rng: np.random.Generator) -> np.ndarray:
            return model.sample(x[rows], n_samples, batch_rng)

        summary = Summary(len(x), x.shape[1], names=None)
        summary.mean[:] = model.mean(x)
        summary.columns["growth"][:] = model.source_weight(x)
        summary.columns["novelty"][:] = self._state.novelty(x)
        all_rows = np.arange(len(x))
        summary.add_samples(
            all_rows, draw, n_samples=n_samples, variance=self._state.variance, classifier=None, rng=rng
        )
        return Prediction(summary=summary, empty=empty, start=x)

    def _describe(self) -> dict[str, str]:
        return {"reference": self._params.reference}
