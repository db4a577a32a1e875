"""Features that measure nothing of a cell, or that have lost their names."""

import re

import numpy as np
import pandas as pd

from scgenot._messages import examples
from scgenot.checks.inputs.finding import Finding, Input
from scgenot.pp.names import aliases

_START, _END = r"(^|[^a-z0-9])", r"($|[^a-z])"
#: By kind, the names of features that say how a cell was handled or counted, in any assay.
_ADDED = {
    "hashtags": rf"hash(tag|ing|[\W_]\d|$)|{_START}(hto|cmo\d{{3}}|multi.?seq){_END}|sample.?tag|"
    r"totalseq.?[abc]0(25|30)\d",
    "guides": rf"{_START}(sg|g)rna{_END}|non.?targeting|(?-i:^sg[A-Z0-9]{{2}})",
    "control probes": r"^(blank[-_]?\d|neg(ative)?.?(control|prb|probe)|systemcontrol|falsecode|\w+codeword_)",
    "totals of reads": r"^(__|n_)?(unmapped|no_?match|bad_struct|total_reads|no_?feature|ambiguous|multimapping|"
    r"not_aligned|too_low_aqual|alignment_not_unique)$",
    "columns of metadata": r"^(n(count|feature)[._]\w+|percent[._]\w+|pct_\w+|n_(genes|counts)|total_counts|"
    r"seurat_clusters|orig\.ident|(cell|event|file|sample|batch|cluster|patient|donor)[\W_]?(id|index|number|no))$",
}
#: The same among the channels of a cytometer, where no gene can be meant.
_OF_THE_INSTRUMENT = (
    r"^(time|(event|cell)[\W_]?length|center|offset|width|residual|bead.?dist|mahalanobis_dist|bc_separation_dist|"
    r"cluster|sample|batch|label)$|barcod|(^|[\W_])(bc\d+|pd1(0[24568]|10)(di)?|1(0[24568]|10)pd)$"
)
# A hashtag is at least this many times as high in its own sample as in the others, in nine cells of ten.
_TAG_RATIO = 5
_ANY_NUMBER = re.compile(r"([fVX]|row|feature[-_ ]?)?\d+")


def no_measurements(given: Input) -> Finding | None:
    """Hashtags, guides, control probes and bookkeeping. They differ between samples by design, so they are left out."""
    matrix = given.matrix
    if matrix is None or given.assay == "peaks":
        return None
    names = pd.Series(matrix.var.index.astype(str), dtype=object)
    patterns = _ADDED if given.assay == "genes" else _ADDED | {"channels of the instrument": _OF_THE_INSTRUMENT}
    found = {}
    for kind, pattern in patterns.items():
        matches = names.map(re.compile(pattern, re.IGNORECASE).search).notna().to_numpy()
        if matches.any():
            found[kind] = matches
    added = np.any([np.zeros(len(names), bool), *found.values()], axis=0)
    # If they are most of the matrix, they are what the user wants to fit.
    if not 0 < added.mean() <= 0.5:
        return None
    kinds = "; ".join(f"{kind} such as {examples(names[matches], 2)}" for kind, matches in found.items())
    return Finding(
        "note",
        f"{added.sum():,} features of {matrix.where} measure nothing of the cell ({kinds})",
        "They are left out of the fit. To keep one, rename it.",
        matrix.keeping(~added),
    )


def unnamed_tags(given: Input) -> Finding | None:
    """Antibodies of which each is high in all cells of one sample and in no other, whatever they are called."""
    if given.matrix is None or given.assay != "proteins" or given.matrix.kind != "counts" or not given.compared:
        return None
    quantiles = np.array([np.quantile(values.toarray(), (0.1, 0.9), axis=0) for values in given.compared.values()])
    lows, highs = quantiles[:, 0], quantiles[:, 1]
    is_tag = lows.max(axis=0) > _TAG_RATIO * (np.sort(highs, axis=0)[-2] + 1)
    if len(set(lows.argmax(axis=0)[is_tag])) < 2:
        return None
    return Finding(
        "doubt",
        f"{examples(given.matrix.names[is_tag])} of {given.matrix.where} each mark one sample of "
        f"obs[{given.compared_key!r}], as hashtags do",
        "If they are, remove them, or they pass as a difference between the samples.",
    )


def numbered_features(given: Input) -> Finding | None:
    """Features whose names stand only in a column of ``.var``, as ArchR and some converters leave them."""
    if given.matrix is None or given.assay not in ("genes", "proteins"):
        return None
    var = given.matrix.var
    if not all(map(_ANY_NUMBER.fullmatch, aliases(var)[1].astype(str))):
        return None
    for key, column in var.items():
        texts = column.astype(str)
        if texts.nunique() > 0.9 * len(var) and texts.str.match(r"\d*[A-Za-z]").mean() > 0.9:
            return Finding(
                "note",
                f"The features of {given.matrix.label} are only numbered, and their names seem to be in var[{key!r}]",
                f"Genes are found by name, so set var_names = var[{key!r}].",
            )
    return None
