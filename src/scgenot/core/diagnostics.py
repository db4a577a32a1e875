"""The diagnostics of a fit, and the warnings that follow from them."""

from dataclasses import asdict, field, replace
from typing import Any

import numpy as np

from scgenot._messages import examples
from scgenot._records import record
from scgenot.core.flow.training import History
from scgenot.core.options import PlanOptions
from scgenot.core.ot.coupling import PlanStats
from scgenot.core.ot.pairs import Pairs
from scgenot.core.ot.sinkhorn import TOLERANCE
from scgenot.core.validation import ODE_TOLERANCE, TargetMatch

#: Below this effective fraction of the cells, a plan describes a few of them and not the sample.
MIN_EFFECTIVE_FRACTION = 0.1

# Mirror images of a symmetric sample differ by less than this through sampling alone.
_AMBIGUOUS_GAP = 0.02
# A plan is nearly independent if it explains less variance than this, and spreads each cell over half the target.
_MIN_EXPLAINED_VARIANCE = 0.01
# A warning lists at most this many subproblems.
_N_NAMED_SUBPROBLEMS = 3


@record("diagnostics")
class Diagnostics:
    """A fit's convergence and quality figures. The manual's page on the array core explains the fields."""

    n_couplings: int
    converged: bool
    marginal_error: float
    sinkhorn_iterations: int
    retries: int
    epsilon: float
    cost_scale: float
    effective_partners: float
    explained_variance: float
    effective_source_share: float
    effective_target_share: float
    mass: float
    graph_pieces: int
    n_outliers: int
    ode_steps: int
    ode_error: float
    target_mismatch: float
    target_is_held_out: bool
    target_matched: bool
    training_loss: float
    held_out_loss: float
    history: dict[str, History]
    seconds: float
    warnings: list[str]
    coupling: str = "discrete"
    n_starts: int | None = None
    n_orientations: int | None = None
    orientation_gap: float | None = None
    orientation_ambiguous: bool | None = None
    quadratic_cost: float | None = None
    #: Whether each check that ran has passed.
    passed: dict[str, bool] = field(default_factory=dict)

    def plain(self) -> dict[str, Any]:
        """The fields that apply, as plain data."""
        values = asdict(self)
        del values["passed"]
        return {name: value for name, value in values.items() if value is not None}


def summarise(
    pairs: Pairs,
    *,
    histories: dict[str, History],
    ode_steps: int,
    ode_error: float,
    match: TargetMatch,
    seconds: float,
) -> Diagnostics:
    """The figures of a fit, without warnings. Over several couplings, each is the median or else the worst."""
    table = np.array(pairs.stats)
    minimum = PlanStats._make(table.min(axis=0).tolist())
    median = PlanStats._make(np.median(table, axis=0).tolist())
    maximum = PlanStats._make(table.max(axis=0).tolist())
    flow_history = histories["flow"]
    diagnostics = Diagnostics(
        n_couplings=len(table),
        converged=maximum.error <= TOLERANCE,
        marginal_error=maximum.error,
        sinkhorn_iterations=int(maximum.iterations),
        retries=pairs.retries,
        epsilon=median.epsilon,
        cost_scale=median.cost_scale,
        effective_partners=median.perplexity,
        explained_variance=median.explained_variance,
        effective_source_share=minimum.effective_source_fraction,
        effective_target_share=minimum.effective_target_fraction,
        mass=median.total_mass,
        graph_pieces=int(maximum.n_graph_components),
        n_outliers=pairs.n_outliers,
        ode_steps=ode_steps,
        ode_error=ode_error,
        target_mismatch=match.mismatch,
        target_is_held_out=match.is_held_out,
        target_matched=match.is_matched,
        training_loss=float(flow_history.training_loss[flow_history.kept]),
        held_out_loss=float(flow_history.held_out_loss[flow_history.kept]),
        history=histories,
        seconds=seconds,
        warnings=[],
        coupling="learnt potential" if pairs.from_potential else "discrete",
    )

    least_clear = min(pairs.stats, key=lambda stats: stats.orientation_gap)
    if least_clear.n_starts == 0:  # A linear problem has no orientation.
        return diagnostics
    return replace(
        diagnostics,
        n_starts=int(least_clear.n_starts),
        n_orientations=int(least_clear.n_orientations),
        orientation_gap=float(least_clear.orientation_gap),
        orientation_ambiguous=bool(least_clear.orientation_gap < _AMBIGUOUS_GAP),
        quadratic_cost=float(least_clear.quadratic_cost),
    )


def with_warnings(
    diagnostics: Diagnostics, stats: list[PlanStats], names: list[str], options: PlanOptions
) -> Diagnostics:
    """The diagnostics with the results of :func:`doubts`."""
    warnings = []
    passed = {}
    for check, messages in doubts(diagnostics, stats, names, options).items():
        warnings.extend(messages)
        passed[check] = not messages
    return replace(diagnostics, warnings=warnings, passed=passed)


def doubts(
    diagnostics: Diagnostics, stats: list[PlanStats], names: list[str], options: PlanOptions
) -> dict[str, list[str]]:
    """The warnings of each check that applies to a fit, by the check's name. One that passes has none.

    `stats` are those of the couplings, and `names` those of the subproblems.
    """
    checks = {
        "convergence": _check_convergence(diagnostics, stats, names),
        "informative plan": _check_informative(diagnostics, stats, names),
    }
    if not options.balanced:
        checks["spread of mass"] = _check_effective_sizes(stats, names, options)
    if diagnostics.n_starts is not None and diagnostics.n_starts > 1:
        checks["orientation"] = _check_orientation(diagnostics, stats, names)
    checks["sampler"] = _check_sampler(diagnostics)
    checks["generated cells"] = _check_generated_cells(diagnostics)
    return checks


def _check_convergence(diagnostics: Diagnostics, stats: list[PlanStats], names: list[str]) -> list[str]:
    stalled = [plan for plan in stats if plan.error > TOLERANCE]
    if not stalled:
        return []
    return [
        f"The matching of cells did not converge{_where(stalled, names)}: "
        f"{diagnostics.marginal_error:.1%} of the cells are misplaced. Raise epsilon or max_iterations."
    ]


def _check_informative(diagnostics: Diagnostics, stats: list[PlanStats], names: list[str]) -> list[str]:
    independent = [plan for plan in stats if _is_nearly_independent(plan)]
    if len(independent) < len(stats) / 2:
        return []
    return [
        f"Predictions are nearly independent of the cell{_where(independent, names)}: "
        f"every cell gets almost the same one. Lower epsilon (now {diagnostics.epsilon:.2g}). "
        "If that does not help, a cell's features do not tell which target cells it corresponds to."
    ]


def _is_nearly_independent(plan: PlanStats) -> bool:
    explains_little = plan.explained_variance < _MIN_EXPLAINED_VARIANCE
    return explains_little and plan.perplexity > plan.n_target / 2


def _check_effective_sizes(stats: list[PlanStats], names: list[str], options: PlanOptions) -> list[str]:
    """Warn for each unbalanced side on which a few cells hold nearly all the mass."""
    messages = []
    if options.tau_a < 1:
        sizes = [(plan.effective_source_fraction, plan.n_source, plan) for plan in stats]
        messages += _check_one_side(sizes, names, side="source", option="tau_a", tau=options.tau_a)
    if options.tau_b < 1:
        sizes = [(plan.effective_target_fraction, plan.n_target, plan) for plan in stats]
        messages += _check_one_side(sizes, names, side="target", option="tau_b", tau=options.tau_b)
    return messages


def _check_one_side(
    sizes: list[tuple[float, float, PlanStats]], names: list[str], *, side: str, option: str, tau: float
) -> list[str]:
    """`sizes` holds each plan's effective fraction of this side's cells, the number of those cells, and the plan."""
    concentrated = [plan for fraction, _, plan in sorted(sizes) if fraction < MIN_EFFECTIVE_FRACTION]
    if not concentrated:
        return []
    fraction, n_cells, _ = min(sizes)
    return [
        f"The fit rests on few cells{_where(concentrated, names)}: the effective number of {side} cells "
        f"is {fraction * n_cells:.0f} of {n_cells:.0f}, and the others get almost no weight. "
        f"Raise {option} (now {tau:g}) towards 1."
    ]


def _check_orientation(diagnostics: Diagnostics, stats: list[PlanStats], names: list[str]) -> list[str]:
    tied = [plan for plan in stats if plan.orientation_gap < _AMBIGUOUS_GAP]
    if not tied:
        return []
    return [
        f"The orientation is ambiguous{_where(tied, names)}: another way to align the two data sets "
        f"fits only {diagnostics.orientation_gap:.1%} worse, so populations may be swapped or mirrored. "
        "Features that both data sets share would settle it."
    ]


def _check_sampler(diagnostics: Diagnostics) -> list[str]:
    if diagnostics.ode_error > 2 * ODE_TOLERANCE:
        return [
            f"ode_steps={diagnostics.ode_steps} is too few: with many more, predicted cells move by "
            f"{diagnostics.ode_error:.0%} of their spread. Raise ode_steps."
        ]
    return []


def _check_generated_cells(diagnostics: Diagnostics) -> list[str]:
    if diagnostics.target_matched:
        return []
    return [
        "Generated cells do not match the real target cells: the energy distance between the two is "
        f"{diagnostics.target_mismatch:.2f} of the cells' spread. "
        "Train for longer with a higher n_steps, or use fewer dimensions."
    ]


def _where(plans: list[PlanStats], names: list[str]) -> str:
    """The names of these plans' subproblems in brackets, or nothing if they have none."""
    plan_names = [names[int(plan.subproblem)] for plan in plans]
    distinct = [name for name in dict.fromkeys(plan_names) if name]
    if not distinct:
        return ""
    return f" ({examples(distinct, _N_NAMED_SUBPROBLEMS)})"
