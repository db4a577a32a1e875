"""The entries of ``params`` that describe a fit and are no options, when they are given back to a tool."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from anndata import AnnData

from scgenot._messages import examples, logger
from scgenot._records import plain
from scgenot.problems.translation.modalities import MuData

_BOTH_MODALITIES = "Name both modalities of a MuData, as in (mdata, ('atac', 'rna'))."
# What a user who gives one is likely to want.
_INSTEAD = {
    "times": "To fit some time points, pass only their cells.",
    "time_values": "Put the values into the column of times.",
    "time_unit": "Write the unit into the times, as in '48h'.",
    "growth_prior": "Give growth_key or growth_genes.",
    "growth": "Give population_sizes for absolute growth.",
    "root_taken": "Give root.",
    "source_modality": _BOTH_MODALITIES,
    "target_modality": _BOTH_MODALITIES,
}


def check_descriptions(given: Mapping[str, Any], params: object) -> None:
    """Refuse a description that these cells contradict, unless it came with the whole ``params`` of another fit."""
    found = plain(vars(params))
    differing = [name for name in given if name in found and not np.array_equal(given[name], found[name])]
    if differing and "problem" in given:
        logger.info("Of the earlier fit's params, these are found anew from the cells: %s.", examples(differing))
    elif differing:
        name = differing[0]
        fix = _INSTEAD.get(name, "Leave it out.")
        raise ValueError(f"{name} is no option: it describes a fit, and for these cells it is {found[name]!r}. {fix}")


def target_of(
    source: AnnData | MuData, target: AnnData | Sequence[str] | None, given: Mapping[str, Any]
) -> AnnData | Sequence[str] | None:
    """The two modalities of a MuData that the descriptions name, unless `target` does."""
    names = [given.get("source_modality"), given.get("target_modality")]
    if isinstance(source, MuData) and target is None and all(isinstance(name, str) for name in names):
        return [str(name) for name in names]
    return target
