"""The front door of the array core."""

import time
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from scgenot._checks import Seed, as_count, as_generator, as_points, as_weights, require_memory, same_rows
from scgenot._messages import ConvergenceError, NotFittedError, logger
from scgenot.core import diagnostics
from scgenot.core.checkpoint import Checkpoint
from scgenot.core.couplings.pairs import couple
from scgenot.core.devices import use_bfloat16
from scgenot.core.fitting import Fitter, Rescaler
from scgenot.core.flow import EXACT_DIVERGENCE_DIMENSIONS, Flow
from scgenot.core.legs import Leg, Side, checked_spaces
from scgenot.core.options import Options
from scgenot.core.shared import SharedCondition


@dataclass(frozen=True)
class Fitted:
    """Everything that a fit leaves."""

    flow: Flow
    eta: Rescaler | None
    xi: Rescaler | None
    shared: SharedCondition | None
    n_context: int
    params: dict[str, Any]
    diagnostics: dict[str, Any]


class GENOT:
    """Learn each point's distribution of partners under an entropic optimal transport plan.

    Parameters
    ----------
    **options
        Any of :class:`~scgenot.core.options.Options`, and ``preset="paper"`` for the published network and loop.

    Examples
    --------
    >>> import numpy as np, scgenot as sg
    >>> x, y = np.random.default_rng(0).normal(size=(2, 300, 2))
    >>> model = sg.GENOT().fit(x, y + 5)
    >>> model.sample(x[:3], n_samples=10).shape
    (3, 10, 2)
    >>> model.mean(np.zeros((1, 2))).round()
    array([[5., 5.]], dtype=float32)
    """

    def __init__(self, **options: Any) -> None:
        self.options = Options.parse(options)
        self.fitted: Fitted | None = None

    def fit(
        self,
        x: Any,
        y: Any,
        x_shared: Any = None,
        y_shared: Any = None,
        rng: Seed = 0,
        *,
        x_weights: Any = None,
        y_weights: Any = None,
        graph: Any = None,
        x_graph: Any = None,
        y_graph: Any = None,
        generate_shared: bool = False,
    ) -> Self:
        """Fit to two unpaired samples, and return the model.

        Parameters
        ----------
        x, y
            Source and target, cells by dimensions.
        x_shared, y_shared
            Features that both sides have, for the linear term of the fused problem.
        rng
            A seed or a generator.
        x_weights, y_weights
            Prior masses of the cells. Only their ratios matter.
        graph
            Connectivities between the rows of `x` followed by the rows of `y`, for a geodesic linear cost.
        x_graph, y_graph
            Connectivities within each side, for a geodesic quadratic cost.
        generate_shared
            Make the target the columns of `y` followed by those of `y_shared`, so that the flow generates both.
        """
        options, alpha = self.options, self.options.alpha
        x, y, x_shared, y_shared = checked_spaces(x, y, x_shared, y_shared, alpha)
        if generate_shared and y_shared is None:
            raise ValueError("generate_shared needs x_shared and y_shared.")
        graph = _graph(graph, len(x) + len(y), "graph", options.cost if alpha < 1 else None)
        x_graph = _graph(x_graph, len(x), "x_graph", (options.source_cost or options.cost) if alpha else None)
        y_graph = _graph(y_graph, len(y), "y_graph", (options.target_cost or options.cost) if alpha else None)
        a = None if x_weights is None else as_weights(x_weights, "x_weights", len(x))
        b = None if y_weights is None else as_weights(y_weights, "y_weights", len(y))
        shared = None if x_shared is None else SharedCondition.fit(x, x_shared)
        source = Side(x if shared is None else shared.join(x, x_shared), x_shared, x, a, graph=x_graph)
        target = Side(np.hstack([y, y_shared]) if generate_shared else y, y_shared, y, b, graph=y_graph)
        return self.fit_legs([Leg(source, target, graph=graph)], rng=rng, shared=shared)

    def fit_legs(self, legs: list[Leg], *, rng: Seed = 0, shared: SharedCondition | None = None) -> Self:
        """Fit one flow to several pairs of samples. Each later `x` then holds coordinates followed by a context."""
        started, generator, options = time.perf_counter(), as_generator(rng), self.options
        for leg in legs:
            if min(len(leg.source), len(leg.target)) < 2:
                sizes = f"{len(leg.source)} and {len(leg.target)}"
                raise ValueError(f"A fit needs at least 2 cells a side, but {leg.name or 'the input'} has {sizes}.")
        dimensions = legs[0].source.points.shape[1] + 6 * legs[0].target.points.shape[1]
        require_memory(240 * options.pairs_per_step * dimensions, "Training", "Lower pairs_per_step or the dimensions.")
        require_memory(160 * (options.width or 0) ** 2, f"A network of width={options.width}", "Lower width.")
        seed = int(generator.integers(2**31))
        checkpoint = Checkpoint(options, legs, seed)
        pairs = couple(legs, options, seed, checkpoint)
        of_couplings = diagnostics.of_couplings(pairs.facts, options)
        if of_couplings[0]["n_outliers"]:
            logger.info("Left %d far outliers out of the fit; they are still predicted.", of_couplings[0]["n_outliers"])
        fitter = Fitter(
            pairs if shared is None else shared.augment(pairs), len(legs[0].context), options, generator, checkpoint
        )
        flow, ode_error = diagnostics.settle_ode_steps(fitter.flow(), pairs, options.ode_steps, generator)
        eta = xi = None
        if options.tau_a < 1 or any(leg.source.weights is not None for leg in legs):
            eta = fitter.rescaler(fitter.pairs.source, "source_weight")
        if options.tau_b < 1 or any(leg.target.weights is not None for leg in legs):
            xi = fitter.rescaler(pairs.target, "target_weight")
        of_samples = diagnostics.of_samples(flow, xi, pairs, legs, generator)
        found = diagnostics.combine(of_couplings, diagnostics.of_ode(flow, ode_error), of_samples)
        history = fitter.histories["flow"]
        kept = -1 if options.n_steps or fitter.paper else int(history["held_out_loss"].argmin())
        found |= {name: float(history[name][kept]) for name in ("training_loss", "held_out_loss")}
        found |= {"history": fitter.histories, "seconds": time.perf_counter() - started}
        resolved = replace(
            options,
            epsilon=found["epsilon"],
            n_couplings=-(-found["n_couplings"] // len(legs)),
            n_steps=int(history["step"][-1]),
            width=fitter.width,
            ode_steps=flow.ode_steps,
            precision="bfloat16" if use_bfloat16(options.precision) else "float32",
        )
        self.fitted = Fitted(flow, eta, xi, shared, len(legs[0].context), resolved.describe(), found)
        diagnostics.announce(found["warnings"])
        return self

    @property
    def params(self) -> dict[str, Any]:
        """The options of the fit, with the values that were chosen from the data."""
        return self._state().params

    @property
    def diagnostics(self) -> dict[str, Any]:
        """What the fit found out about itself; ``"warnings"`` lists its doubts."""
        return self._state().diagnostics

    def sample(self, x: Any, n_samples: int = 1, rng: Seed = 0, *, x_shared: Any = None) -> np.ndarray:
        """Draw partners for each row of `x`, shaped cells by samples by dimensions.

        After a fused fit, `x_shared` adds what the shared features know beyond `x`. It is optional everywhere.
        """
        condition, n_samples, flow = self._condition(x, x_shared), as_count(n_samples, "n_samples"), self._state().flow
        size = 4 * n_samples * (len(condition) * len(flow.frame.spread) + 4 * condition.shape[1])
        require_memory(size, f"Drawing {n_samples:,} samples for {len(condition):,} cells", "Lower n_samples.")
        return _finite(flow.sample(condition, n_samples, as_generator(rng)))

    def mean(self, x: Any, *, x_shared: Any = None) -> np.ndarray:
        """The mean of each row's partners: the best single guess, but no sample of the target."""
        return _finite(self._state().flow.mean(self._condition(x, x_shared)))

    def log_prob(self, x: Any, y: Any, *, x_shared: Any = None, exact: bool | None = None, rng: Seed = 0) -> np.ndarray:
        """The log density of each row of `y` as a partner of the same row of `x`.

        The divergence is `exact` by default in up to 16 dimensions, and above that estimated with `rng`.
        """
        condition, flow = self._condition(x, x_shared), self._state().flow
        y = same_rows(as_points(y, "y", columns=len(flow.frame.spread)), condition, "y", "x")
        exact = y.shape[1] <= EXACT_DIVERGENCE_DIMENSIONS if exact is None else exact
        return _finite(flow.log_prob(condition, y, exact, as_generator(rng)))

    def source_weight(self, x: Any, *, x_shared: Any = None) -> np.ndarray:
        """Eta: the factor by which each source cell's mass grows, its prior included. The mean over a sample is 1."""
        condition, eta = self._condition(x, x_shared), self._state().eta
        return np.ones(len(condition), np.float32) if eta is None else eta(condition)

    def target_weight(self, y: Any) -> np.ndarray:
        """Xi: the same factor for target cells."""
        state = self._state()
        y = as_points(y, "y", columns=len(state.flow.frame.spread) + state.n_context)
        return np.ones(len(y), np.float32) if state.xi is None else state.xi(y)

    def __repr__(self) -> str:
        kind = {0: "linear", 1: "quadratic"}.get(self.options.alpha, f"fused, alpha={self.options.alpha:g}")  # type: ignore[call-overload]
        kind += "" if self.options.balanced else f", tau_a={self.options.tau_a:g}, tau_b={self.options.tau_b:g}"
        if self.fitted is None:
            return f"GENOT({kind}; not fitted)"
        found = self.diagnostics
        return (
            f"GENOT({kind}; epsilon={found['epsilon']:.2g}, {found['effective_partners']:.0f} partners a cell, "
            f"{'converged' if found['converged'] else 'NOT converged'}, {found['seconds']:.0f} s)"
        )

    def _state(self) -> Fitted:
        if self.fitted is None:
            raise NotFittedError("The model is not fitted. Call fit(x, y) first.")
        return self.fitted

    def _condition(self, x: Any, x_shared: Any) -> np.ndarray:
        shared = self._state().shared
        if shared is None:
            if x_shared is not None:
                raise ValueError("The model was fitted without shared features, so leave x_shared out.")
            return as_points(x, "x", columns=len(self._state().flow.scaler.shift))
        x = as_points(x, "x", columns=len(shared.slopes))
        if x_shared is not None:
            x_shared = same_rows(as_points(x_shared, "x_shared", columns=len(shared.intercept)), x, "x_shared", "x")
        return shared.join(x, x_shared)


def _graph(graph: Any, n: int, name: str, cost: Any) -> Any:
    if graph is None:
        return None
    if cost != "geodesic":
        raise ValueError(f"{name} is used only by a geodesic cost. Set cost='geodesic', or leave it out.")
    graph = sparse.csr_array(graph)
    if graph.shape != (n, n) or graph.nnz == 0 or not np.isfinite(graph.data).all() or graph.data.min() < 0:
        raise ValueError(
            f"{name} must be a {n} by {n} matrix of finite connectivities, none negative and not all zero."
        )
    return graph


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ConvergenceError(
            "The flow left the range of numbers. Raise ode_steps, or lower learning_rate, and refit."
        )
    return values
