"""The options of an alignment."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from scgenot.constants import alignment as constants
from scgenot.core.options import Options
from scgenot.marginals.options import Composition, estimates
from scgenot.problems.base.one_space import OneSpaceSetup

WarpOption = bool | Literal["auto"]


@dataclass(frozen=True, kw_only=True)
class AlignmentParams(OneSpaceSetup):
    """The options of ``prepare``, with the reference and the order resolved."""

    slide_key: str
    reference: str
    spatial_key: str
    sequential: bool
    warp: WarpOption
    mirror: bool
    rescale: bool

    def __post_init__(self) -> None:
        if self.warp not in (True, False, "auto"):
            raise ValueError(f"warp must be True, False or 'auto', not {self.warp!r}.")
        for name in ("sequential", "mirror", "rescale"):
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")


def solver_options(composition: Composition, given: Mapping[str, Any]) -> Options:
    """The options of the flow that gives partners."""
    if composition == "estimate":
        raise ValueError("Partners are matched by place, so no proportions are estimated. Leave composition out.")
    # It refuses a composition that does not exist.
    estimates(composition, given, "tau_a")
    tau = 1.0 if composition == "same" else constants.TAU
    return Options.parse(given, tau_a=tau, tau_b=tau)
