"""The solver's options, in three groups, so that a part of the core can take only those that it uses.

All of them are described once, in :class:`Options`.
"""

import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, TypedDict, get_args, get_origin

from scgenot._messages import nearest_names
from scgenot._records import field_names, record
from scgenot._validation import as_count
from scgenot.core.ot.costs import UNSAVED, Cost, check_cost

Scaling = Literal["mean", "median", "max_cost", "std"]
Architecture = Literal["residual", "paper"]
Solver = Literal["auto", "numpy", "ott"]
Precision = Literal["auto", "float32", "bfloat16"]

# The settings of Klein et al. 2024. They override a problem's defaults, and the user's options override them.
_PAPER_PRESET: dict[str, Any] = {
    "network": "paper",
    "width": 256,
    "epsilon": 0.01,
    "scale_cost": 1.0,
    "cost": "sq_euclidean",
    "debias": False,
    "batch_size": 1024,
    "pairs_per_step": 1024,
    "n_steps": 10_000,
    "learning_rate": 1e-4,
    "weight_decay": 1e-10,
    "renew_every_step": True,
    "potential": False,
}
# A number is above 0, unless it is among the first of these, and has no upper bound, unless it is among the second.
_MAY_BE_ZERO = ("alpha", "weight_decay")
_AT_MOST_ONE = ("alpha", "tau_a", "tau_b")


@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    """Which transport plan is wanted, and how it is solved."""

    alpha: float = 0.0
    epsilon: float | None = None
    scale_cost: Scaling | float = "mean"
    cost: Cost = "sq_euclidean"
    source_cost: Cost | None = None
    target_cost: Cost | None = None
    tau_a: float = 1.0
    tau_b: float = 1.0
    free_shift: bool = False
    debias: bool = False
    batch_size: int = 4096
    n_couplings: int | None = None
    max_iterations: int = 2000
    n_starts: int | None = None
    n_neighbors: int = 15
    diffusion_time: float | None = None
    potential: bool = True
    solver: Solver = "auto"

    @property
    def balanced(self) -> bool:
        """Whether both marginals are constraints."""
        return self.tau_a == 1 and self.tau_b == 1


@dataclass(frozen=True, kw_only=True)
class SamplerOptions:
    """How the fitted flow is integrated."""

    ode_steps: int | None = None
    precision: Precision = "auto"


@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """The networks, and how they are trained."""

    n_steps: int | None = None
    pairs_per_step: int = 512
    learning_rate: float = 5e-3
    weight_decay: float = 1e-2
    width: int | None = None
    network: Architecture = "residual"
    renew_every_step: bool = False
    n_targets: int = 1
    pair_noise: bool = False
    checkpoint: str | os.PathLike[str] | None = None


class SolverOptions(TypedDict, total=False):
    """The rarely used options, as the keywords that a signature takes through ``**``."""

    preset: Literal["paper"] | None
    scale_cost: Scaling | float
    source_cost: Cost | None
    target_cost: Cost | None
    free_shift: bool
    debias: bool
    batch_size: int
    n_couplings: int | None
    max_iterations: int
    n_starts: int | None
    n_neighbors: int
    diffusion_time: float | None
    potential: bool
    solver: Solver
    ode_steps: int | None
    precision: Precision
    n_steps: int | None
    pairs_per_step: int
    learning_rate: float
    weight_decay: float
    width: int | None
    network: Architecture
    renew_every_step: bool
    n_targets: int
    pair_noise: bool
    checkpoint: str | os.PathLike[str] | None


@record("options")
class Options(SamplerOptions, TrainingOptions, PlanOptions):
    """Options of :class:`scgenot.GENOT`, of every problem's ``solve`` and of every tool in ``tl``.

    `None` always asks for the default. Where that is `None` too, the value is chosen from the data.

    Parameters
    ----------
    alpha
        How much the structure within each data set counts against comparing cells directly: 0 is the linear problem,
        1 is Gromov-Wasserstein, and between them is the fused problem. The cost is ott-jax's with
        ``fused_penalty = (1 - alpha) / alpha``, multiplied by `alpha`.
    epsilon
        The entropic regularisation, in units of the scaled cost: a higher one spreads each cell over more target
        cells. By default a hundredth of the mean cost.
    scale_cost
        What each cost is divided by: ``"mean"``, ``"median"``, ``"max_cost"``, ``"std"`` or a number.
    cost
        How two cells are compared: ``"sq_euclidean"``, ``"euclidean"``, ``"cosine"``, ``"coulomb"``,
        ``"inner_product"``, a p-norm such as ``"l1"`` or ``"l1.5"``, ``"geodesic"``, a function of two vectors, or an
        ott ``CostFn``.
    source_cost, target_cost
        The costs within each data set, for the quadratic term. By default `cost`.
    tau_a, tau_b
        How strictly the source's and the target's proportions are kept. At 1 every cell is matched in full; below 1,
        cells may gain or lose weight, as in growth and death.
    free_shift
        Do not count a shift that all cells share in the squared distance. Otherwise, with a tau below 1, part of such
        a shift is explained as the death of the cells that would move farthest.
    debias
        Measure each cell's linear cost against what matching it within its own sample would cost. Otherwise, with a
        tau below 1, cells that are merely noisy lose weight, and tight clusters gain it.
    batch_size
        The most cells of the source, and of the target, that are matched at once. One such matching is a coupling.
    n_couplings
        Couplings solved for the largest pair of samples. By default enough to cover the cells, up to 16.
    max_iterations
        Iterations of Sinkhorn's algorithm before a coupling counts as stalled.
    n_starts
        Starting points tried for the quadratic term, which has many local minima.
    n_neighbors, diffusion_time
        For the geodesic cost: the neighbours of each cell in its graph, and the time of its heat kernel.
    potential
        Where a plan is sharper than a coupling can hold, learn its potential from all cells. That applies to one
        balanced pair of samples under the squared distance, each of 10,000 cells or more.
    solver
        What solves the couplings: ``"numpy"`` on the processor, or ``"ott"``, which is ott-jax on JAX's device.
        ``"auto"`` is ``"ott"`` if that device is an accelerator.
    n_steps
        Gradient steps that train the flow. The default number follows from the number of cells, and the held-out loss
        may end training early. Any other number is run in full.
    pairs_per_step, learning_rate, weight_decay
        The size of a minibatch of training, and the settings of the optimiser, AdamW.
    width
        Units in a hidden layer of the flow. The networks of means and of growth have at least 128.
    network
        ``"residual"`` corrects a fitted Gaussian; ``"paper"`` is the published network.
    renew_every_step
        Solve a new coupling for every gradient step, as the published training loop does.
    n_targets
        Target cells drawn for each source cell of a minibatch.
    pair_noise
        Assign a cell's `n_targets` noise vectors to its target cells by optimal transport.
    checkpoint
        A folder that keeps the finished parts of the fit. The same call then resumes from there, to the same result.
    ode_steps
        Steps of the ODE solver that draws a sample, each of which runs the network once.
        By default the fewest that agree with a much finer solution.
    precision
        Type of the flow's matrix products, in training too. ``"auto"`` is bfloat16 where the hardware has it.
    """

    @classmethod
    def names(cls) -> list[str]:
        """Every keyword that :meth:`parse` takes."""
        return [*field_names(cls), "preset"]

    @classmethod
    def parse(cls, given: Mapping[str, Any], **defaults: Any) -> "Options":
        """The options that a user's keywords ask for, where a problem has these `defaults` of its own."""
        check_names(given, cls.names())
        values = {name: value for name, value in given.items() if value is not None}
        preset = values.pop("preset", None)
        if preset not in (None, "paper"):
            raise ValueError(f"preset must be 'paper' or None, not {preset!r}.")
        if preset == "paper":
            defaults |= _PAPER_PRESET
        return cls(**(defaults | values))

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            is_chosen_from_data = value is None and field.default is None
            if not is_chosen_from_data:
                object.__setattr__(self, field.name, _checked(value, field.name, field.type))

        if self.free_shift and self.cost != "sq_euclidean":
            raise ValueError("free_shift belongs to the cost 'sq_euclidean'. Set free_shift=False.")
        if self.pair_noise and self.n_targets < 2:
            raise ValueError("pair_noise pairs the noises of one cell with its targets, so set n_targets to 2 or more.")
        if self.n_targets > self.pairs_per_step:
            raise ValueError(f"n_targets={self.n_targets} exceeds pairs_per_step={self.pairs_per_step}. Lower it.")

    def without_code(self) -> "Options":
        """The options that can be saved: a custom cost is given by its name."""
        cost_names: dict[str, Any] = {}
        for name, value in vars(self).items():
            if callable(value):
                cost_names[name] = UNSAVED + getattr(value, "__name__", type(value).__name__)
        return replace(self, **cost_names)

    def describe(self) -> dict[str, Any]:
        """The options as numbers and text."""
        values = vars(self.without_code())
        return {name: value for name, value in values.items() if value is not None}


def check_names(given: Mapping[str, object], known: list[str]) -> None:
    """Refuse a keyword that is not known, and name the nearest."""
    for name in given:
        if name not in known:
            raise TypeError(f"There is no option {name!r}. {nearest_names(name, known)}")


def _checked(value: Any, name: str, annotation: object) -> object:
    """The value of an option, checked and converted as its annotation says."""
    if annotation in (Cost, Cost | None):
        return check_cost(value, name)
    if annotation in (int, int | None):
        least = 2 if name == "batch_size" else 1
        return as_count(value, name, least=least)
    if name == "checkpoint":
        return os.fspath(value)

    choices: tuple[object, ...]
    if annotation is bool:
        choices = (True, False)
    elif get_origin(annotation) is Literal:
        choices = get_args(annotation)
    elif name == "scale_cost" and isinstance(value, str):
        choices = get_args(Scaling)
    else:
        return _checked_number(value, name)
    if value not in choices:
        listed = " or ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be {listed}, not {value!r}.")
    return value


def _checked_number(value: Any, name: str) -> float:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = float(value) if is_real else math.nan
    if name in _MAY_BE_ZERO:
        bounds = "at least 0"
        is_within_bounds = number >= 0
    else:
        bounds = "above 0"
        is_within_bounds = number > 0
    if name in _AT_MOST_ONE:
        bounds += " and at most 1"
        is_within_bounds = is_within_bounds and number <= 1
    if not (math.isfinite(number) and is_within_bounds):
        raise ValueError(f"{name} must be a number {bounds}, not {value!r}.")
    return number
