"""Tangram, moscot and RCTD on the mapping cases, each in the forms that its documentation gives.

Every result holds its ``seconds`` and ``cpu_seconds``, imports included, in ``.attrs``. Runs are cached beside the
peer's environment.
"""

import hashlib

import numpy as np
import pandas as pd
from anndata import AnnData

from benchmarks import common
from benchmarks.spatial.cases import Case, dense, normalised

_MOSCOT = ("moscot", "moscot, linear")
_RCTD = ("RCTD", "RCTD, whole totals")
#: The forms that give genes.
GENE_PEERS = ("Tangram", "Tangram, mean", *_MOSCOT)
#: The forms that give proportions.
PROPORTION_PEERS = ("Tangram", "Tangram, clusters", "Tangram, clusters, counts", *_MOSCOT, *_RCTD)
#: The forms that give labels of single cells.
LABEL_PEERS = ("Tangram", "Tangram, clusters", *_MOSCOT, "RCTD, whole totals")


def imputed(peer: str, case: Case) -> pd.DataFrame:
    """Spots by the held-out genes: the log-normalised values of the cells that the peer puts in each spot.

    moscot takes their mean. Tangram takes their sum, except in the forms named "mean", which share its run.
    """
    _check(peer, GENE_PEERS)
    run = _plan(peer, case)
    values = normalised(case.reference)[case.truth.columns]
    summed = peer.startswith("Tangram") and "mean" not in peer
    weights = run["plan"] if summed else _shares(run["plan"])
    return _timed(pd.DataFrame(weights @ values.to_numpy(), case.slide.obs_names, values.columns), run)


def proportions(peer: str, case: Case) -> pd.DataFrame:
    """Spots by the reference's labels. Rows sum to 1, or to 0 where the peer gives no answer."""
    _check(peer, PROPORTION_PEERS)
    return _label_shares(peer, case, rctd_mode="full")


def labels(peer: str, case: Case) -> pd.Series:
    """The reference's label with the most weight in each cell of the slide, or an empty text without any weight."""
    _check(peer, LABEL_PEERS)
    shares = _label_shares(peer, case, rctd_mode="doublet")
    best = shares.idxmax(axis=1).where(shares.sum(axis=1) > 0, "")
    best.attrs = shares.attrs
    return best


def _check(peer: str, forms: tuple[str, ...]) -> None:
    if peer not in forms:
        raise ValueError(f"Choose among {forms}, not {peer!r}.")


def _label_shares(peer: str, case: Case, rctd_mode: str) -> pd.DataFrame:
    one_hot = pd.get_dummies(_column(case.reference, "cell_type"))
    if peer.startswith("RCTD"):
        run = _rctd(peer, case, rctd_mode)
        weights = run["weights"]
    else:
        run = _plan(peer, case)
        weights = run["plan"] @ one_hot.to_numpy(np.float32)
    return _timed(pd.DataFrame(_shares(weights), case.slide.obs_names, one_hot.columns), run)


def _plan(peer: str, case: Case) -> dict[str, np.ndarray]:
    return _tangram(peer, case) if peer.startswith("Tangram") else _moscot(peer, case)


def _tangram(peer: str, case: Case) -> dict[str, np.ndarray]:
    if "counts" in peer:
        # The tutorial without squidpy scales the reference's totals, and takes no logarithm.
        spots = _counts(case.slide)
        cells = np.expm1(normalised(case.reference))
    else:
        spots = normalised(case.slide)
        cells = normalised(case.reference)
    shared = spots.columns.intersection(cells.columns)
    # Tangram advises a uniform density for single cells, which these slides label by type.
    single_cells = "cell_type" in case.slide.obs
    return _cached(
        "tangram",
        "mapping",
        spots=spots[shared].to_numpy(np.float32),
        cells=cells[shared].to_numpy(np.float32),
        labels=_column(case.reference, "cell_type"),
        mode="clusters" if "clusters" in peer else "cells",
        density_prior="uniform" if single_cells else "rna_count_based",
    )


def _moscot(peer: str, case: Case) -> dict[str, np.ndarray]:
    return _cached(
        "moscot_mapping",
        "mapping",
        spots=normalised(case.slide).to_numpy(np.float32),
        spot_genes=case.slide.var_names.to_numpy(str),
        positions=np.asarray(case.slide.obsm["spatial"], float),
        slides=_column(case.slide, "slide"),
        cells=normalised(case.reference).to_numpy(np.float32),
        cell_genes=case.reference.var_names.to_numpy(str),
        fused="linear" not in peer,
    )


def _rctd(peer: str, case: Case, mode: str) -> dict[str, np.ndarray]:
    cells = _counts(case.reference)
    if "whole totals" in peer and "total_umi" in case.reference.obs:
        # RCTD in R takes the totals of a reference that was cut to a panel. The port can only get them as a gene.
        cells["other genes"] = case.reference.obs["total_umi"] - cells.sum(axis=1)
    return _cached(
        "rctd",
        "decomposition",
        spots=_counts(case.slide).to_numpy(np.float32),
        spot_genes=case.slide.var_names.to_numpy(str),
        cells=cells.to_numpy(np.float32),
        cell_genes=cells.columns.to_numpy(str),
        labels=_column(case.reference, "cell_type"),
        mode=mode,
    )


def _counts(adata: AnnData) -> pd.DataFrame:
    """Counts. Log values are undone in the base, e or 2, that leaves the cells' totals most alike."""
    values = dense(adata)
    if not np.array_equal(values, values.round()):
        undone = [np.expm1(values), np.exp2(values) - 1]
        spreads = [np.log1p(candidate.sum(axis=1)).std() for candidate in undone]
        values = undone[np.argmin(spreads)].round()
    return pd.DataFrame(values, adata.obs_names, adata.var_names)


def _column(adata: AnnData, key: str) -> np.ndarray:
    """A column as text. Without it, all rows are of the same kind."""
    return adata.obs[key].to_numpy(str) if key in adata.obs else np.full(adata.n_obs, "all")


def _shares(weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(weights).all():
        raise ValueError("The peer returned weights that are not finite.")
    totals = weights.sum(axis=1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)


def _timed(table: pd.DataFrame, run: dict[str, np.ndarray]) -> pd.DataFrame:
    table.attrs = {"seconds": float(run["seconds"]), "cpu_seconds": float(run["cpu_seconds"])}
    if "converged" in run:
        table.attrs["converged"] = bool(run["converged"].all())
    return table


def _cached(name: str, job: str, **arrays: np.ndarray | str | bool) -> dict[str, np.ndarray]:
    """A peer's job, which runs only if its inputs, its source or the peer's versions are new."""
    digest = hashlib.sha256((common.ROOT / "benchmarks" / "peers" / f"{name}_jobs.py").read_bytes())
    digest.update(repr([job, common.PEERS[name]]).encode())
    for key in sorted(arrays):
        array = np.asarray(arrays[key])
        digest.update(repr([key, array.dtype.str, array.shape]).encode())
        digest.update(array.tobytes())

    path = common.peer_home(name).with_name("results") / f"{name}-{digest.hexdigest()[:24]}.npz"
    if not path.exists():
        run = common.peer(name, job, **arrays)
        path.parent.mkdir(exist_ok=True)
        # A run that is stopped must not leave half a result.
        unfinished = path.with_suffix(".unfinished.npz")
        np.savez(unfinished, **run)
        unfinished.replace(path)
    return dict(np.load(path))
