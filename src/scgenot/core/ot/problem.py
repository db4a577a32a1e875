"""The optimal transport problem of a subproblem: linear, quadratic or fused, and balanced or not."""

from dataclasses import dataclass

import numpy as np
from scipy.special import rel_entr

from scgenot._messages import ConvergenceError
from scgenot.core.options import PlanOptions
from scgenot.core.ot import sinkhorn
from scgenot.core.ot.geometry import Geometry, between_sides, within_side
from scgenot.core.ot.output import Plan
from scgenot.core.ot.quadratic import LowRankCost, Moments, QuadraticTerm
from scgenot.core.parallel import map_blocks
from scgenot.core.subproblem import Subproblem
from scgenot.core.subsample import Batch

#: Cells that fix a quadratic cost's factors or a common shift: over five for each of the factors' 128 dimensions.
N_ANCHORS = 704
#: The error of the marginals that suffices for a plan which is only one step of a search.
ROUGH_TOLERANCE = 1e-2

_ROUGH_MAX_ITERATIONS = 200
# The default epsilon, as a fraction of the typical cost: the value of Klein et al. 2024.
_RELATIVE_EPSILON = 0.01
# Above twice the product of the sides' leading variances, the independent plan is stable and the quadratic term finds
# no structure. The default epsilon stays at or below this multiple of that product.
_MAX_QUADRATIC_EPSILON = 0.06
# Sinkhorn would not converge at less than this fraction of the default epsilon.
_MIN_EPSILON_RATIO = 1e-3
# In default epsilons, which makes four typical costs: known labels then outweigh distances that contradict them.
_LABEL_PENALTY = 400
# Penalties are added to this many rows at a time, so that no second matrix is as large as the cost.
_PENALISED_ROWS = 256


@dataclass(frozen=True, kw_only=True)
class Block:
    """A minibatch of n source cells and m target cells, with their costs.

    Attributes
    ----------
    rows, columns
        The indices of the source cells and of the target cells.
    a, b
        Their prior marginals.
    linear_cost
        The weighted linear term and all penalties, shaped (n, m), if the problem has any.
    source_features, target_features
        The cells' low-rank features, if the problem has a quadratic term.
    """

    rows: np.ndarray
    columns: np.ndarray
    a: np.ndarray
    b: np.ndarray
    linear_cost: np.ndarray | None
    source_features: np.ndarray | None
    target_features: np.ndarray | None

    @property
    def features(self) -> tuple[np.ndarray, np.ndarray]:
        """The features of the source and of the target, in a problem that has a quadratic term."""
        assert self.source_features is not None
        assert self.target_features is not None
        return self.source_features, self.target_features


@dataclass(frozen=True, kw_only=True)
class TransportProblem:
    """What a subproblem's plan minimises, on any block of its cells.

    Attributes
    ----------
    linear, quadratic
        The two terms of the cost. `linear` is `None` at alpha = 1, and `quadratic` at alpha = 0.
    epsilon
        The entropic regularisation.
    default_epsilon
        The one that the costs suggest. It is also the unit of the penalties.
    """

    subproblem: Subproblem
    options: PlanOptions
    linear: Geometry | None
    quadratic: QuadraticTerm | None
    epsilon: float
    default_epsilon: float

    def block(self, source: Batch, target: Batch) -> Block:
        """Compute the costs between these cells."""
        rows, a = source
        columns, b = target
        cost = self._transport_cost(source, target)
        cost = self._add_penalties(cost, rows, columns)

        source_features = None
        target_features = None
        if self.quadratic is not None:
            source_features = self.quadratic.source.features(rows)
            target_features = self.quadratic.target.features(columns)
        return Block(
            rows=rows,
            columns=columns,
            a=a,
            b=b,
            linear_cost=cost,
            source_features=source_features,
            target_features=target_features,
        )

    def solve(
        self,
        block: Block,
        moments: Moments | None,
        epsilon: float,
        potential: np.ndarray | None = None,
        *,
        rough: bool = False,
    ) -> Plan:
        """Run Sinkhorn on a block, with the quadratic term linearised at `moments`, or left out without them.

        A `rough` plan is less exact, and serves as one step of a search.
        """
        cost = block.linear_cost
        if moments is not None:
            cost = moments.linearised_cost(*block.features, weight=self.options.alpha)
            if block.linear_cost is not None:
                cost += block.linear_cost
        assert cost is not None
        return sinkhorn.solve(
            cost,
            block.a,
            block.b,
            epsilon,
            tau_a=self.options.tau_a,
            tau_b=self.options.tau_b,
            potential=potential,
            max_iterations=_ROUGH_MAX_ITERATIONS if rough else self.options.max_iterations,
            tolerance=ROUGH_TOLERANCE if rough else sinkhorn.TOLERANCE,
            solver=self.options.solver,
        )

    def moments(self, block: Block, plan: Plan) -> Moments:
        """The moments of a plan on a block, in a problem that has a quadratic term."""
        assert self.quadratic is not None
        return self.quadratic.moments(plan, *block.features)

    def objective(self, block: Block, plan: Plan, moments: Moments | None = None) -> float:
        """The sum of a plan's costs, its entropic term and the penalties on its marginals.

        `moments` are the plan's own, if the problem has a quadratic term.
        """
        cost = 0.0
        if moments is not None:
            cost = self.options.alpha * moments.distortion / 2
        if block.linear_cost is not None:
            cost += plan.a @ np.einsum("ij,ij->i", plan.conditional, block.linear_cost)

        # KL(plan | a ⊗ b), and then the penalties, all in units of epsilon.
        source_divergence = rel_entr(plan.a, block.a).sum()
        divergence = source_divergence - plan.a @ plan.entropy - plan.b @ np.log(block.b)
        if self.options.tau_a < 1:
            divergence += _penalty_weight(self.options.tau_a) * source_divergence
        if self.options.tau_b < 1:
            target_divergence = rel_entr(plan.b, block.b).sum()
            divergence += _penalty_weight(self.options.tau_b) * target_divergence
        return float(cost + self.epsilon * divergence)

    def total_mass(self, block: Block, plan: Plan) -> float:
        """The total mass of an unbalanced linear plan before it is normalised. For other plans it is 1."""
        tau_a = self.options.tau_a
        tau_b = self.options.tau_b
        if tau_a == 1 or tau_b == 1 or self.quadratic is not None:
            return 1.0
        penalty_weights = _penalty_weight(tau_a) + _penalty_weight(tau_b)
        log_mass = -self.objective(block, plan) / self.epsilon / (1 + penalty_weights)
        return float(np.exp(log_mass))

    def _transport_cost(self, source: Batch, target: Batch) -> np.ndarray | None:
        """The linear term: debiased if the options ask for it, and weighted by 1 - alpha."""
        geometry = self.linear
        if geometry is None:
            return None
        options = self.options
        rows, a = source
        columns, b = target
        cost = geometry.cost_matrix(rows, columns)

        # A term for each cell changes the plan only on a side whose marginal is free.
        epsilon = self.epsilon / (1 - options.alpha)
        if options.debias and options.tau_a < 1:
            cost -= geometry.self_potential(geometry.x[rows], a, epsilon)[:, None]
        if options.debias and options.tau_b < 1:
            cost -= geometry.self_potential(geometry.y[columns], b, epsilon)
        if options.alpha > 0:
            cost *= np.float32(1 - options.alpha)
        return cost

    def _add_penalties(self, cost: np.ndarray | None, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
        """Add the penalties for differing labels, and those for transitions between clusters."""
        source = self.subproblem.source
        target = self.subproblem.target
        if source.labels is not None and target.labels is not None:
            penalty = _label_mismatches(source.labels[rows], target.labels[columns])
            penalty *= np.float32(_LABEL_PENALTY * self.default_epsilon)
            cost = penalty if cost is None else penalty + cost

        if cost is not None and self.subproblem.penalties is not None:
            assert source.clusters is not None
            assert target.clusters is not None
            tables = self.subproblem.penalties * np.float32(self.default_epsilon)
            _add_transition_penalties(cost, tables, source.clusters[rows], target.clusters[columns])
        return cost


def build_problem(
    subproblem: Subproblem,
    options: PlanOptions,
    centred_fraction: float | None,
    rng: np.random.Generator,
) -> TransportProblem:
    """Build and scale the costs of a subproblem, and choose epsilon.

    `centred_fraction` is as in :func:`~scgenot.core.ot.geometry.between_sides`.
    """
    default_epsilon = 0.0
    linear = None
    if options.alpha < 1:
        linear = between_sides(subproblem, options, centred_fraction, rng)
        default_epsilon += (1 - options.alpha) * _RELATIVE_EPSILON * linear.typical_cost
    quadratic = None
    if options.alpha > 0:
        quadratic = _build_quadratic_term(subproblem, options, rng)
        default_epsilon += options.alpha * _quadratic_epsilon(quadratic)

    epsilon = options.epsilon or default_epsilon
    if epsilon < _MIN_EPSILON_RATIO * default_epsilon:
        raise ConvergenceError(
            f"epsilon={epsilon:g} is too small to converge: the cost, scaled by "
            f"scale_cost={options.scale_cost!r}, calls for about {default_epsilon:.2g}. "
            "Raise epsilon, or leave it at its default."
        )
    return TransportProblem(
        subproblem=subproblem,
        options=options,
        linear=linear,
        quadratic=quadratic,
        epsilon=epsilon,
        default_epsilon=default_epsilon,
    )


def _build_quadratic_term(subproblem: Subproblem, options: PlanOptions, rng: np.random.Generator) -> QuadraticTerm:
    source_anchors, target_anchors = subproblem.first_batches(N_ANCHORS, rng)
    source_geometry = within_side(subproblem.source, options.source_cost or options.cost, options, rng)
    target_geometry = within_side(subproblem.target, options.target_cost or options.cost, options, rng)
    sides = [(source_geometry, *source_anchors), (target_geometry, *target_anchors)]
    source, target = map_blocks(lambda side: LowRankCost(*side), sides)
    return QuadraticTerm(
        source=source,
        target=target,
        rescale=not options.balanced and options.scale_cost == "mean",
    )


def _quadratic_epsilon(term: QuadraticTerm) -> float:
    """The default epsilon of the quadratic term alone."""
    source = term.source
    target = term.target
    epsilon = _RELATIVE_EPSILON * source.geometry.typical_cost * target.geometry.typical_cost
    limit = _MAX_QUADRATIC_EPSILON * source.leading_variance * target.leading_variance
    if limit == 0:
        return epsilon
    return min(epsilon, limit)


def _penalty_weight(tau: float) -> float:
    """The weight of a marginal's KL penalty, in units of epsilon."""
    return tau / (1 - tau)


def _label_mismatches(source_labels: np.ndarray, target_labels: np.ndarray) -> np.ndarray:
    """For every pair of cells, in how many kinds of label they differ. Each kind is a column, and -1 is no label."""
    source_kinds = source_labels.reshape(len(source_labels), -1).T
    target_kinds = target_labels.reshape(len(target_labels), -1).T
    mismatches = np.zeros((len(source_labels), len(target_labels)), np.float32)
    for source_codes, target_codes in zip(source_kinds, target_kinds, strict=True):
        is_known = (source_codes[:, None] >= 0) & (target_codes >= 0)
        differs = source_codes[:, None] != target_codes
        # A cell without a label pays the average, or it would be every cell's cheapest match.
        average = differs[is_known].mean() if is_known.any() else 0
        mismatches += np.where(is_known, differs, np.float32(average))
    return mismatches


def _add_transition_penalties(
    cost: np.ndarray, tables: np.ndarray, source_clusters: np.ndarray, target_clusters: np.ndarray
) -> None:
    """Add to each pair's `cost` the sum over the tables of the entry for their clusters, as a matrix product.

    `tables` is shaped tables by source clusters by target clusters, and the clusters are shaped cells by tables.
    """
    n_tables, _, n_target_clusters = tables.shape
    table_rows = tables[np.arange(n_tables), source_clusters]
    table_rows = table_rows.reshape(len(source_clusters), -1)
    one_hot = np.eye(n_target_clusters, dtype=np.float32)[target_clusters]
    one_hot = one_hot.reshape(len(target_clusters), -1)

    def add(start: int) -> None:
        rows = slice(start, start + _PENALISED_ROWS)
        cost[rows] += table_rows[rows] @ one_hot.T

    map_blocks(add, range(0, len(cost), _PENALISED_ROWS))
