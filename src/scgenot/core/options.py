"""The solver's options, declared once."""

import dataclasses
import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scgenot._checks import as_count
from scgenot._messages import nearest_names
from scgenot.core.costs import check_cost

Cost = str | Callable[..., Any]

_PAPER: dict[str, Any] = {
    "network": "paper",
    "width": 256,
    "epsilon": 0.01,
    "scale_cost": 1.0,
    "batch_size": 1024,
    "pairs_per_step": 1024,
    "n_steps": 10_000,
    "learning_rate": 1e-4,
    "weight_decay": 1e-10,
    "renew_every_step": True,
    "potential": False,
}
_COUNTS = (
    *("batch_size", "n_couplings", "max_iterations", "n_starts", "n_neighbors"),
    *("n_steps", "pairs_per_step", "width", "n_targets", "ode_steps"),
)
_CHOICES = {"network": ("residual", "paper"), "precision": ("auto", "float32", "bfloat16")}
_SCALINGS = ("mean", "median", "max_cost", "std")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Options of :class:`scgenot.GENOT`, of every problem's ``solve`` and of every tool in ``tl``.

    Where the default is `None`, the value is chosen from the data.

    Parameters
    ----------
    alpha
        Weight of the quadratic term: 0 is the linear problem, 1 is Gromov-Wasserstein, and between them is the fused
        problem. The cost is ott-jax's with ``fused_penalty = (1 - alpha) / alpha``, multiplied by `alpha`.
    epsilon
        Blur of the plan, in units of the scaled cost. By default a hundredth of the mean cost.
    scale_cost
        What each cost is divided by: ``"mean"``, ``"median"``, ``"max_cost"``, ``"std"`` or a number.
    cost
        ``"sq_euclidean"``, ``"euclidean"``, ``"cosine"``, ``"coulomb"``, ``"inner_product"``, a p-norm such as
        ``"l1"`` or ``"l1.5"``, ``"geodesic"``, a function of two vectors, or an ott ``CostFn``.
    source_cost, target_cost
        The costs within each space, for the quadratic term. By default `cost`.
    tau_a, tau_b
        How firmly the source's and the target's mass is conserved: 1 is exactly, and less lets it grow or vanish.
    free_shift
        Do not charge the squared distance for a shift that all cells share. Otherwise an unbalanced plan explains
        part of such a shift by the death of the cells that it would carry farthest.
    debias
        Measure each cell's linear cost against what matching it within its own sample would cost. Otherwise an
        unbalanced plan takes mass from cells that are merely noisy, and gives it to tight clusters.
    batch_size
        The most cells a side in one coupling.
    n_couplings
        Couplings solved for each pair of samples. By default enough to cover the cells, up to 16.
    max_iterations
        Sinkhorn iterations before a coupling counts as stalled.
    n_starts
        Starting plans tried for the quadratic term.
    n_neighbors, diffusion_time
        The graph and the heat kernel of the geodesic cost.
    potential
        Whether a potential learnt from all cells may replace couplings that are too small for `epsilon`.
    n_steps
        Gradient steps of the flow. A given number is run in full; by default the held-out loss may end training.
    pairs_per_step, learning_rate, weight_decay
        The minibatch and AdamW.
    width
        Units in a hidden layer.
    network
        ``"residual"`` corrects a fitted Gaussian; ``"paper"`` is the published network.
    renew_every_step
        Solve a new coupling for every gradient step, as the published loop does.
    n_targets
        Targets drawn for each source cell of a minibatch.
    pair_noise
        Assign a cell's `n_targets` noises to its targets by optimal transport.
    ode_steps
        Midpoint steps of the sampler. By default the fewest that agree with twice as many.
    precision
        Type of the flow's matrix products. ``"auto"`` is bfloat16 where the hardware has it.
    checkpoint
        A folder that keeps the finished parts of the fit. The same call then goes on from there, to the same result.
    """

    alpha: float = 0.0
    epsilon: float | None = None
    scale_cost: str | float = "mean"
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
    n_steps: int | None = None
    pairs_per_step: int = 512
    learning_rate: float = 5e-3
    weight_decay: float = 1e-2
    width: int | None = None
    network: str = "residual"
    renew_every_step: bool = False
    n_targets: int = 1
    pair_noise: bool = False
    ode_steps: int | None = None
    precision: str = "auto"
    checkpoint: str | os.PathLike | None = None

    @classmethod
    def names(cls) -> list[str]:
        """Every keyword that :meth:`parse` takes."""
        return [field.name for field in dataclasses.fields(cls)] + ["preset"]

    @classmethod
    def parse(cls, given: dict[str, Any]) -> "Options":
        """Build options from a user's keywords, among which ``preset="paper"`` sets the published defaults."""
        check_names(given, cls.names())
        values = dict(given)
        preset = values.pop("preset", None)
        if preset not in (None, "paper"):
            raise ValueError(f"preset must be 'paper' or None, not {preset!r}.")
        return cls(**((_PAPER if preset else {}) | values))

    def __post_init__(self) -> None:
        optional = {field.name for field in dataclasses.fields(self) if field.default is None}
        given = {name: value for name, value in vars(self).items() if value is not None or name not in optional}
        for name, value in given.items():
            if name in _COUNTS:
                object.__setattr__(self, name, as_count(value, name, least=2 if name == "batch_size" else 1))
            elif name == "checkpoint":
                object.__setattr__(self, name, os.fspath(value))
            elif name in _CHOICES:
                if value not in _CHOICES[name]:
                    raise ValueError(f"{name} must be one of {_CHOICES[name]}, not {value!r}.")
            elif name in ("cost", "source_cost", "target_cost"):
                check_cost(value, name)
            elif name in ("free_shift", "debias", "potential", "renew_every_step", "pair_noise"):
                if value not in (True, False):
                    raise ValueError(f"{name} must be True or False, not {value!r}.")
            elif name == "scale_cost" and isinstance(value, str):
                if value not in _SCALINGS:
                    raise ValueError(f"scale_cost must be a positive number or one of {_SCALINGS}, not {value!r}.")
            else:
                object.__setattr__(self, name, _as_number(value, name))
        if self.free_shift and self.cost != "sq_euclidean":
            raise ValueError("free_shift belongs to the cost 'sq_euclidean'. Set free_shift=False.")
        if self.pair_noise and self.n_targets < 2:
            raise ValueError("pair_noise pairs the noises of one cell with its targets, so set n_targets to 2 or more.")
        if self.n_targets > self.pairs_per_step:
            raise ValueError(f"n_targets={self.n_targets} exceeds pairs_per_step={self.pairs_per_step}. Lower it.")

    @property
    def balanced(self) -> bool:
        """Whether both marginals are constraints."""
        return self.tau_a == 1 and self.tau_b == 1

    def describe(self) -> dict[str, Any]:
        """The options as numbers and text. A custom cost is given by its name."""
        return {
            name: f"custom: {getattr(value, '__name__', type(value).__name__)}" if callable(value) else value
            for name, value in vars(self).items()
            if value is not None
        }


def check_names(given: dict[str, Any], known: list[str]) -> None:
    """Refuse a keyword that is not known, and name the nearest."""
    for name in given:
        if name not in known:
            raise TypeError(f"There is no option {name!r}. {nearest_names(name, known)}")


def _as_number(value: Any, name: str) -> float:
    zero_allowed = name in ("alpha", "weight_decay")
    most = 1.0 if name in ("alpha", "tau_a", "tau_b") else math.inf
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and 0 <= number <= most and (number > 0 or zero_allowed)):
        bounds = ("at least 0" if zero_allowed else "above 0") + (" and at most 1" if most == 1 else "")
        raise ValueError(f"{name} must be a number {bounds}, not {value!r}.")
    return number
