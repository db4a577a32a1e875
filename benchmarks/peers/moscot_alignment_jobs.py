"""moscot's AlignmentProblem at its default settings. Runs in moscot's own environment: job, inputs, outputs."""

import sys

import numpy as np


def pairs(values: np.ndarray, n_pairs: np.ndarray, **arrays: np.ndarray) -> dict[str, np.ndarray]:
    """For each pair of slides: the moving one's positions in the fixed one's frame, and its plan."""
    import pandas as pd
    import scanpy as sc
    from anndata import AnnData
    from moscot.problems.space import AlignmentProblem

    results = {}
    for pair in range(int(n_pairs)):
        is_moving = arrays[f"is_moving{pair}"]
        positions = arrays[f"positions{pair}"]
        spots = AnnData(values[arrays[f"rows{pair}"]], obsm={"spatial": positions.copy()})
        spots.obs["slide"] = pd.Categorical(np.where(is_moving, "moving", "fixed"))
        if np.array_equal(spots.X, spots.X.round()):
            sc.pp.normalize_total(spots)
            sc.pp.log1p(spots)
        problem = AlignmentProblem(spots).prepare("slide", policy="star", reference="fixed").solve()
        problem.align(reference="fixed", mode="affine", key_added="rigid")
        results[f"rigid{pair}"] = _in_given_frame(np.asarray(spots.obsm["rigid"]), positions, is_moving)
        results[f"plan{pair}"] = np.asarray(problem.solutions["moving", "fixed"].transport_matrix)
    return results


def _in_given_frame(aligned: np.ndarray, positions: np.ndarray, is_moving: np.ndarray) -> np.ndarray:
    """Undo the centring and scaling of the fixed slide."""
    with_ones = np.column_stack([aligned, np.ones(len(aligned))])
    back = np.linalg.lstsq(with_ones[~is_moving], positions[~is_moving], rcond=None)[0]
    return with_ones[is_moving] @ back


if __name__ == "__main__":
    np.savez(sys.argv[3], **globals()[sys.argv[1]](**np.load(sys.argv[2])))
