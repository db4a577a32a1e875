"""Whether the slides' poses can be trusted."""

from dataclasses import replace

from scgenot.checks.verdict import Evidence, Verdict
from scgenot.constants import alignment as constants
from scgenot.problems.alignment.registration import Registration
from scgenot.problems.alignment.stack import Stack

_NO_MATCH = "Check that the slides show the same tissue, that their order is right, and that positions match the spots."
_TIE = (
    "The tissue may be symmetric. Check the pose with sg.pl.alignment. If no slide was turned over, set mirror=False."
)


def judge(stack: Stack, evidence: Evidence) -> Verdict:
    """The verdict, from the checks of each pair of slides and the `evidence` on the input and the flow."""
    pairs = Evidence()
    tie_warnings = []
    for name, registration in zip(stack.names, stack.registrations, strict=True):
        if registration is None:
            continue
        slides = f"the slides {name!r} and {registration.onto!r}"
        _check_agreement(registration, slides, pairs)
        if not registration.agrees:
            pairs.not_run("single pose", f"no pose fits {slides}", needed=False)
        elif registration.ties:
            finding = f"{slides} fit about as well in {len(registration.ties) + 1} different poses"
            if any(tie.mirrored != registration.pose.mirrored for tie in registration.ties):
                finding += ", mirrored or not"
            pairs.doubted("single pose", finding)
            tie_warnings.append(f"{finding[0].upper()}{finding[1:]}. {_TIE}")
        else:
            pairs.passed("single pose", "held-out genes clearly favour one pose")

    verdict = (pairs + evidence).conclude("This alignment")
    return replace(verdict, warnings=verdict.warnings + tie_warnings)


def _check_agreement(registration: Registration, slides: str, evidence: Evidence) -> None:
    evidence.score("held_out_correlation", registration.correlation, min)
    if not registration.has_pattern:
        evidence.failed("spatial pattern", f"on one of {slides}, expression has no spatial pattern", _NO_MATCH)
        return
    evidence.passed("spatial pattern", "neighbouring spots resemble each other")
    if registration.agrees and registration.overlap < constants.MIN_TRUSTED_OVERLAP:
        finding = f"{slides} overlap by only {registration.overlap:.0%}, so their genes may agree by chance"
        evidence.doubted("same tissue", finding)
        return
    if registration.agrees:
        evidence.passed("same tissue", "held-out genes agree where the slides overlap")
        return
    finding = (
        f"held-out genes of {slides} correlate at only {registration.correlation:.2f}, "
        f"where sections of one tissue reach {constants.MIN_CORRELATION}"
    )
    evidence.failed("same tissue", finding, _NO_MATCH)
