"""All checks of the input, and how their findings reach the user and the verdict."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from scgenot._messages import warn
from scgenot.checks.inputs import columns, coordinates, features, labels, merged, values
from scgenot.checks.inputs.finding import Finding, Input, InputCheck
from scgenot.checks.verdict import Evidence
from scgenot.pp.matrix import Matrix

#: By what they look at, and in the order in which they run: each sees the matrix as those before it have mended it.
CHECKS: dict[str, dict[str, InputCheck]] = {
    "columns": {
        "dose units": columns.dose_units,
        "time units": columns.time_units,
        "placeholder numbers": columns.placeholder_numbers,
        "placeholder clone": columns.placeholder_clone,
    },
    "matrix": {
        "missing values": values.missing_values,
        "no measurements": features.no_measurements,
        "normalised apart": merged.normalised_apart,
        "peaks called apart": merged.peaks_called_apart,
        "outer join": merged.outer_join,
        "scaled apart": merged.scaled_apart,
        "uneven depth": merged.uneven_depth,
        "unnamed tags": features.unnamed_tags,
        "empty droplets": values.empty_droplets,
        "numbered features": features.numbered_features,
    },
    "coordinates": {
        "separate PCAs": coordinates.separate_pcas,
        "integrated away": coordinates.integrated_away,
    },
    "both sides": {
        "contradicted labels": labels.contradicted_labels,
    },
}


def findings(given: Input, *parts: str) -> Iterator[tuple[str, Finding]]:
    """Run these parts of `CHECKS`, up to the first error. Those after it would only find the same cause again."""
    for part in parts:
        for name, check in CHECKS[part].items():
            finding = check(given)
            if finding is None:
                continue
            yield name, finding
            if finding.severity == "error":
                return
            if finding.mended is not None:
                given = replace(given, matrix=finding.mended)


def inspect(given: Input, *parts: str) -> tuple[Matrix | None, Evidence]:
    """Check the input of a fit: raise an error, and warn of the rest. It returns the mended matrix too."""
    found = dict(findings(given, *parts))
    matrix = given.matrix
    for finding in found.values():
        if finding.severity == "error":
            raise ValueError(finding.message)
        warn(finding.message)
        matrix = finding.mended or matrix
    return matrix, _evidence(found)


def _evidence(found: Mapping[str, Finding]) -> Evidence:
    evidence = Evidence()
    evidence.passed("input", "nothing in it is known to make results wrong")
    for finding in found.values():
        clause = finding.cause[0].lower() + finding.cause[1:]
        if finding.severity == "wrong":
            evidence.failed("input", clause, advice="")
        elif finding.severity == "doubt":
            evidence.doubted("input", clause)
    return evidence
