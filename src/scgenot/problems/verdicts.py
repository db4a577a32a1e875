"""From what a fit's checks found to one of three words."""

from typing import Any


def conclude(subject: str, faults: list[str], advice: str, gaps: list[str], passed: str) -> dict[str, Any]:
    """The ``verdict``, its reason in words, and a warning if it is against.

    `faults` are the checks that failed, `gaps` what could not be checked, and `passed` what speaks for the fit.
    """
    if faults:
        text = f"{subject} cannot be trusted: {_listed(faults)}."
        return {"verdict": "untrusted", "verdict_text": text, "warnings": [f"{text} {advice}"]}
    if gaps:
        text = f"{subject} is unchecked: no check failed, but {_listed(gaps)}."
        return {"verdict": "unchecked", "verdict_text": text}
    return {"verdict": "trusted", "verdict_text": f"{subject} can be trusted: {passed}."}


def _listed(reasons: list[str]) -> str:
    return "; ".join(reasons[:4]) + f"; and {len(reasons) - 4} more" * (len(reasons) > 4)
