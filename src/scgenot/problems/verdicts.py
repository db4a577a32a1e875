"""From what a fit's checks found to one of three words."""

from dataclasses import dataclass, field
from typing import Any, Literal

from scgenot._records import record


@record("verdict")
class Verdict:
    """The word, its reason, and the checks' scores. `credit` is the weight that the match keeps in a label."""

    word: Literal["trusted", "unchecked", "untrusted"]
    text: str
    warnings: list[str]
    scores: dict[str, float]
    credit: float | None = None

    def plain(self) -> dict[str, Any]:
        """The entries for ``diagnostics``."""
        credit = {} if self.credit is None else {"credit": self.credit}
        return {**self.scores, **credit, "verdict": self.word, "verdict_text": self.text}


@dataclass
class Evidence:
    """What the checks so far have found: their `scores`, the `faults` of those that failed, and open questions."""

    scores: dict[str, float] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)

    def conclude(self, subject: str, passed: str, advice: str) -> Verdict:
        """The verdict. `passed` is what speaks for the fit, and `advice` what to do if a check failed."""
        if self.faults:
            text = f"{subject} cannot be trusted: {_listed(self.faults)}."
            return Verdict("untrusted", text, [f"{text} {advice}"], self.scores)
        if self.gaps:
            return Verdict(
                "unchecked", f"{subject} is unchecked: no check failed, but {_listed(self.gaps)}.", [], self.scores
            )
        return Verdict("trusted", f"{subject} can be trusted: {passed}.", [], self.scores)


def _listed(reasons: list[str]) -> str:
    return "; ".join(reasons[:4]) + f"; and {len(reasons) - 4} more" * (len(reasons) > 4)
