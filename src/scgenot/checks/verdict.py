"""From named checks to one of three words. The verdict's text is made of the checks' own, so it claims no other."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from scgenot._records import record

Word = Literal["trusted", "unchecked", "untrusted"]
Status = Literal["passed", "not run", "failed"]

_WORDS: tuple[Word, ...] = ("trusted", "unchecked", "untrusted")
_STATUSES: tuple[Status, ...] = ("passed", "not run", "failed")
# More make a sentence that nobody reads. The table of checks has them all.
_MOST_REASONS = 4


@record("check")
class Check:
    """What one check found, as a clause. `limit` is the best verdict that it leaves possible.

    `advice` is what to do about a failure that makes the fit untrusted. It is empty if the fit has warned already.
    """

    name: str
    status: Status
    text: str
    limit: Word = "trusted"
    advice: str = ""


@record("verdict")
class Verdict:
    """The word, its reason, and the checks' scores. `credit` is the weight that the match keeps in a label.

    Files of format versions 1 and 2 have no `checks`.
    """

    word: Word
    text: str
    warnings: list[str]
    scores: dict[str, float]
    credit: float | None = None
    checks: list[Check] = field(default_factory=list)

    def plain(self) -> dict[str, Any]:
        """The entries for ``diagnostics``."""
        entries: dict[str, Any] = {**self.scores, "verdict": self.word, "verdict_text": self.text}
        if self.credit is not None:
            entries["credit"] = self.credit
        if self.checks:
            entries["checks"] = {check.name: {"status": check.status, "finding": check.text} for check in self.checks}
        return entries


@dataclass
class Evidence:
    """The checks so far, and their scores. One check may be made for several samples, and then counts at its worst."""

    checks: list[Check] = field(default_factory=list)
    scores: dict[str, float] = field(default_factory=dict)

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.checks + other.checks, self.scores | other.scores)

    def passed(self, name: str, text: str) -> None:
        """The check ran, and found nothing."""
        self.checks.append(Check(name, "passed", text))

    def failed(self, name: str, text: str, advice: str) -> None:
        """The check found something that makes the results wrong."""
        self.checks.append(Check(name, "failed", text, "untrusted", advice))

    def doubted(self, name: str, text: str) -> None:
        """The check failed, but what it found also has a harmless reading."""
        self.checks.append(Check(name, "failed", text, "unchecked"))

    def not_run(self, name: str, reason: str, *, needed: bool) -> None:
        """The check could not run. Without one that is `needed`, no fit is trusted."""
        self.checks.append(Check(name, "not run", reason, "unchecked" if needed else "trusted"))

    def score(self, name: str, value: float, worst: Callable[[float, float], float]) -> None:
        """Keep the `worst` value of a score."""
        self.scores[name] = float(worst(value, self.scores.get(name, value)))

    def conclude(self, subject: str) -> Verdict:
        """The verdict on `subject`, such as "This screen"."""
        names = dict.fromkeys(check.name for check in self.checks)
        checks = [_worst([check for check in self.checks if check.name == name]) for name in names]
        word = max((check.limit for check in checks), key=_WORDS.index)
        reasons = [check for check in checks if check.limit == word]
        if word == "untrusted":
            text = f"{subject} cannot be trusted: {_listed([check.text for check in reasons])}."
            advice = " ".join(dict.fromkeys(check.advice for check in reasons if check.advice))
            warnings = [f"{text} {advice}"] if advice else []
            return Verdict(word, text, warnings, self.scores, checks=checks)
        if word == "unchecked":
            text = f"{subject} is unchecked: {_listed([check.text for check in reasons])}."
            return Verdict(word, text, [], self.scores, checks=checks)
        passed = [check.name for check in checks if check.status == "passed"]
        text = f"{subject} can be trusted, as far as these checks can tell: {', '.join(passed)}."
        not_run = [check.name for check in checks if check.status == "not run"]
        if not_run:
            text += f" Not checked: {', '.join(not_run)}."
        return Verdict(word, text, [], self.scores, checks=checks)


def _worst(checks: list[Check]) -> Check:
    """One check that stands for all of its name."""

    def severity(check: Check) -> tuple[int, int]:
        return _WORDS.index(check.limit), _STATUSES.index(check.status)

    worst = max(checks, key=severity)
    texts = dict.fromkeys(check.text for check in checks if severity(check) == severity(worst))
    return replace(worst, text=_listed(list(texts)))


def _listed(reasons: list[str]) -> str:
    text = "; ".join(reasons[:_MOST_REASONS])
    if len(reasons) > _MOST_REASONS:
        text += f"; and {len(reasons) - _MOST_REASONS} more"
    return text
