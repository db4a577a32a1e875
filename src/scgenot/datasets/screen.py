"""A simulated drug screen with doses and a known response."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from scgenot._checks import Seed, as_count, as_generator
from scgenot.datasets.multiome import counts

_TYPES = {"T cell": 0.45, "Monocyte": 0.35, "B cell": 0.2}
# The made-up design; cells are drawn in chunks to bound memory.
_IDENTITY, _PATHWAYS = 6, 6
_CONTROL_SHARE = 0.15
_CHUNK = 20_000


def simulate_screen(
    n_cells: int = 6000,
    *,
    n_drugs: int = 6,
    doses: Sequence[float] = (0.1, 1, 10),
    n_genes: int = 200,
    n_donors: int = 1,
    untreated_layer: bool = False,
    design: int = 0,
    rng: Seed = 0,
) -> AnnData:
    """Simulate counts of three cell types under DMSO and under drugs that act on six pathways, more so at higher doses.

    Each cell type feels each pathway to its own degree. Of every six drugs, the third kills most B cells and the sixth
    does nothing.

    Parameters
    ----------
    n_cells
        The number of cells.
    n_drugs, doses
        Every drug is given at every dose.
    n_genes
        The number of genes.
    n_donors
        With several, ``.obs["donor"]`` names each cell's. Donors differ in their baseline, and are in every arm.
    untreated_layer
        Add ``.layers["untreated"]``, the counts of each cell had it not been treated.
    design, rng
        The seed of the genes and the drugs, and that of the cells, so that one screen can be sampled twice.

    Returns
    -------
    The cells. ``.obs`` has ``drug``, ``dose``, which is missing for DMSO, and ``cell_type``. ``.uns["descriptors"]``
    holds each drug's action on the pathways, and ``.uns["true_effects"]`` the size of each condition's shift and the
    survival of B cells.

    Examples
    --------
    >>> simulate_screen(1000, n_drugs=2).obs["drug"].cat.categories.tolist()
    ['DMSO', 'drug 1', 'drug 2']
    """
    generator, plan = as_generator(rng), np.random.default_rng(design)
    n_cells, n_drugs, n_genes = as_count(n_cells, "n_cells"), as_count(n_drugs, "n_drugs"), as_count(n_genes, "n_genes")
    centres, levels = 1.3 * plan.normal(size=(len(_TYPES), _IDENTITY)), plan.normal(0, 0.7, n_genes)
    programs = (
        0.3 * plan.normal(size=(_IDENTITY + _PATHWAYS, n_genes)) * (plan.random((_IDENTITY + _PATHWAYS, n_genes)) < 0.4)
    )
    sensitivity, traits = plan.uniform(0.3, 1.5, (len(_TYPES), _PATHWAYS)), plan.normal(size=(n_drugs, _PATHWAYS + 1))
    index, names = np.arange(n_drugs), [f"drug {i + 1}" for i in range(n_drugs)]
    actions = traits[:, :-1] * (index % 6 != 5)[:, None]
    drug, dose = np.repeat(index, len(doses)), np.tile(np.asarray(doses, dtype=float), n_drugs)
    strength = dose / (dose + np.exp(0.3 * traits[drug, -1]))
    # The last row of these is the control.
    shifts = np.vstack([strength[:, None] * actions[drug], np.zeros(_PATHWAYS)])
    survival = np.append(1 - 0.9 * strength * (drug % 6 == 2), 1)

    condition = generator.permutation(
        np.where(np.arange(n_cells) < _CONTROL_SHARE * n_cells, -1, np.arange(n_cells) % len(drug))
    )
    shares = np.array(list(_TYPES.values())) * np.column_stack([np.ones((n_cells, 2)), survival[condition]])
    kinds = (generator.random((n_cells, 1)) * shares.sum(axis=1, keepdims=True) > shares.cumsum(axis=1)).sum(axis=1)
    untreated = np.pad(centres[kinds], [(0, 0), (0, _PATHWAYS)]) + 0.5 * generator.normal(size=(n_cells, len(programs)))
    donors = np.zeros(n_cells, int)
    if as_count(n_donors, "n_donors") > 1:
        donors = generator.integers(n_donors, size=n_cells)
        untreated += 0.2 * plan.normal(size=(n_donors, len(programs)))[donors]
    treated = untreated + np.pad(shifts[condition] * sensitivity[kinds], [(0, 0), (_IDENTITY, 0)])

    def measure(state: np.ndarray) -> sparse.csr_matrix:
        parts = (state[start : start + _CHUNK] for start in range(0, n_cells, _CHUNK))
        return sparse.vstack(
            [counts(levels + part @ programs, 5.0 * n_genes, generator) for part in parts], format="csr"
        )

    obs = {
        "drug": pd.Categorical.from_codes(np.append(drug + 1, 0)[condition], ["DMSO", *names]),
        "dose": np.append(dose, np.nan)[condition],
        "cell_type": pd.Categorical.from_codes(kinds, list(_TYPES)),
    }
    if n_donors > 1:
        obs["donor"] = pd.Categorical.from_codes(donors, [f"donor {i + 1}" for i in range(n_donors)])
    truth = {"drug": np.array(names, object)[drug], "dose": dose, "shift": np.linalg.norm(shifts[:-1], axis=1)}
    return AnnData(
        measure(treated),
        obs=pd.DataFrame(obs, [f"cell{i}" for i in range(n_cells)]),
        var=pd.DataFrame(index=[f"Gene{i}" for i in range(n_genes)]),
        layers={"untreated": measure(untreated)} if untreated_layer else None,
        uns={
            "descriptors": pd.DataFrame(actions, names, [f"pathway {i + 1}" for i in range(_PATHWAYS)]),
            "true_effects": pd.DataFrame(truth | {"b_cell_survival": survival[:-1]}),
        },
    )
