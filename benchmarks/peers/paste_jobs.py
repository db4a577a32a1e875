"""PASTE at its default settings. Runs in PASTE's own environment: job, inputs, outputs."""

import sys

import numpy as np


def pairs(values: np.ndarray, n_pairs: np.ndarray, **arrays: np.ndarray) -> dict[str, np.ndarray]:
    """For each pair of slides: the moving one's positions in the fixed one's frame, and its plan."""
    import paste
    from anndata import AnnData

    results = {}
    for pair in range(int(n_pairs)):
        is_moving = arrays[f"is_moving{pair}"]
        spots = AnnData(values[arrays[f"rows{pair}"]], obsm={"spatial": arrays[f"positions{pair}"]})
        fixed = spots[~is_moving].copy()
        moving = spots[is_moving].copy()
        plan = paste.pairwise_align(fixed, moving, gpu_verbose=False)
        stacked_fixed, stacked_moving = paste.stack_slices_pairwise([fixed, moving], [plan])
        # PASTE also centres the fixed slide.
        shift = fixed.obsm["spatial"][0] - stacked_fixed.obsm["spatial"][0]
        results[f"rigid{pair}"] = stacked_moving.obsm["spatial"] + shift
        results[f"plan{pair}"] = plan.T.astype(np.float32)
    return results


if __name__ == "__main__":
    np.savez(sys.argv[3], **globals()[sys.argv[1]](**np.load(sys.argv[2])))
