"""Real cells, changed so that the truth about them is known. The benchmark of claims and the tests share these."""

import numpy as np
from anndata import AnnData
from scipy import sparse

TERMINAL_TYPES = ["Alpha", "Beta", "Delta", "Epsilon"]
#: A cell of the pancreas may skip a stage, but for going straight from the earliest to a terminal type.
PANCREAS_TRANSITIONS = {
    "Ngn3 low EP": ["Ngn3 high EP", "Pre-endocrine"],
    "Ngn3 high EP": ["Pre-endocrine", *TERMINAL_TYPES],
    "Pre-endocrine": TERMINAL_TYPES,
}
_EARLY_SHARES = {"Ngn3 low EP": 0.8, "Ngn3 high EP": 0.8, "Pre-endocrine": 0.5}


def is_control(cells: AnnData) -> np.ndarray:
    return (cells.obs["perturbation"] == "control").to_numpy()


def normalised(cells: AnnData) -> AnnData:
    counts = cells.to_df().to_numpy()
    depths = counts.sum(axis=1, keepdims=True)
    return AnnData(np.log1p(counts / depths * np.median(depths)), obs=cells.obs.copy(), var=cells.var)


def with_shuffled_genes(cells: AnnData, seed: int) -> tuple[AnnData, list[str]]:
    """The cells with a sixth of their genes shuffled over all of them, so that these cannot change; and those genes."""
    rng = np.random.default_rng(seed)
    values = cells.to_df().to_numpy().copy()
    columns = rng.permutation(cells.n_vars)[: cells.n_vars // 6]
    values[:, columns] = rng.permuted(values[:, columns], axis=0)
    shuffled = AnnData(sparse.csr_matrix(values), obs=cells.obs.copy(), var=cells.var)
    return shuffled, cells.var_names[columns].tolist()


def untreated_in_two_arms(cells: AnnData, replicate_key: str, seed: int) -> AnnData:
    """The controls, of whose replicates a random half is called treated."""
    controls = cells[is_control(cells)].copy()
    names = np.random.default_rng(seed).permutation(np.unique(controls.obs[replicate_key].astype(str)))
    treated = controls.obs[replicate_key].astype(str).isin(names[: len(names) // 2])
    controls.obs["perturbation"] = np.where(treated, "inert", "control")
    return controls


def arms_across_genotypes(chimeras: AnnData) -> list[AnnData]:
    """The chimeras have two samples of each ``genotype``: both ways to put one of each into an arm."""
    splits = []
    for inert in (["1", "3"], ["1", "4"]):
        cells = chimeras.copy()
        cells.obs["genotype"] = cells.obs["perturbation"]
        cells.obs["perturbation"] = np.where(cells.obs["sample"].astype(str).isin(inert), "inert", "control")
        splits.append(cells)
    return splits


def with_planted_controls(cells: AnnData, perturbation: str, seed: int) -> AnnData:
    """One treatment and the controls, of which some are ``planted`` as a third of the treated arm."""
    rng = np.random.default_rng(seed)
    controls = rng.permutation(np.flatnonzero(is_control(cells)))
    treated = rng.permutation(np.flatnonzero(cells.obs["perturbation"] == perturbation))
    n_planted = min(len(controls) // 3, len(treated) // 2)
    planted = cells[np.concatenate([controls, treated[: 2 * n_planted]])].copy()
    planted.obs["planted"] = np.arange(planted.n_obs) < n_planted
    planted.obs["perturbation"] = np.where(
        planted.obs["planted"], perturbation, planted.obs["perturbation"].astype(str)
    )
    return planted


def without_treated(cells: AnnData, key: str, name: str) -> AnnData:
    """The cells, less the treated ones whose column `key` is `name`."""
    return cells[is_control(cells) | (cells.obs[key] != name).to_numpy()].copy()


def without_treated_labels(cells: AnnData) -> AnnData:
    """The cells, of which only the controls keep their type."""
    hidden = cells.copy()
    hidden.obs["cell_type"] = hidden.obs["cell_type"].where(is_control(cells))
    return hidden


def random_thirds(cells: AnnData, seed: int) -> AnnData:
    """One sample as three days, in the column ``time``."""
    course = cells.copy()
    course.obs["time"] = np.random.default_rng(seed).permutation(cells.n_obs) % 3
    return course


def pancreas_stand_in(cells: AnnData, seed: int) -> AnnData:
    """The endocrine branch of one day's pancreas as two samples: one rich in progenitors, and one in mature cells."""
    course = cells[cells.obs["cell_type"] != "Ductal"].copy()
    early_share = course.obs["cell_type"].astype(str).map(_EARLY_SHARES).fillna(0.2)
    course.obs["time"] = np.where(np.random.default_rng(seed).random(course.n_obs) < early_share, 14.5, 15.5)
    return course
