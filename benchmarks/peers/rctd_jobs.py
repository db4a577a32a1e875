"""rctd-py, the Python port of RCTD, in an environment of its own: ``rctd_jobs.py JOB IN.npz OUT.npz``."""

import os
import sys
import time
from pathlib import Path

import numpy as np

TABLES = Path(sys.prefix) / "q_matrices.npz"
# RCTD's own grids: the counts, and the logarithms of the noise over which it integrates.
COUNTS = np.arange(1003)
STEP = 4e-3
LOG_NOISE = np.arange(-5000, 5001) * STEP
# Beyond this rate, none of those counts has any probability.
MAX_RATE = 2000


def write_likelihood_tables() -> None:
    """Compute the Poisson-lognormal tables, which rctd-py would otherwise download (404 MB).

    Its ``compute_q_matrix`` takes hours for all levels of noise. Here they share their Poisson terms.
    """
    from rctd._likelihood import _ht_pdf_norm, build_x_vals, compute_q_matrix
    from rctd._sigma import SIGMA_ALL
    from scipy.special import gammaln

    means = build_x_vals()
    sigmas = SIGMA_ALL / 100
    noise_weights = _ht_pdf_norm(LOG_NOISE / sigmas[:, None]) / sigmas[:, None] * STEP
    tables = np.empty((len(sigmas), len(COUNTS), len(means)))
    for column, mean in enumerate(means):
        rates = mean * np.exp(LOG_NOISE)
        rates = rates[rates < MAX_RATE]
        log_poisson = np.outer(np.log(rates), COUNTS) - rates[:, None] - gammaln(COUNTS + 1)
        poisson = np.exp(np.maximum(log_poisson, -100))
        tables[:, :, column] = np.log(noise_weights[:, : len(rates)] @ poisson)

    for level in (0, -1):
        expected = compute_q_matrix(sigmas[level], means[::73], K_val=COUNTS[-3])
        np.testing.assert_allclose(tables[level, :, ::73], expected, atol=1e-6)
    np.savez(TABLES, X_vals=means, **{f"Q_{sigma}": table for sigma, table in zip(SIGMA_ALL, tables, strict=True)})


def decomposition(
    *,
    spots: np.ndarray,
    spot_genes: np.ndarray,
    cells: np.ndarray,
    cell_genes: np.ndarray,
    labels: np.ndarray,
    mode: np.ndarray,
) -> dict[str, np.ndarray]:
    """Spots by the sorted labels: the weights of the mode "full", or 1 for the first type of the mode "doublet"."""
    import pandas as pd
    from anndata import AnnData
    from rctd import RCTDConfig, Reference, run_rctd

    # The default filters are meant for whole transcriptomes. On a panel they would drop spots, cells and labels.
    reference = AnnData(cells, obs={"cell_type": labels}, var=pd.DataFrame(index=cell_genes))
    profiles = Reference(reference, cell_min=1, min_UMI=1)
    config = RCTDConfig(UMI_min=1, counts_MIN=1, UMI_min_sigma=100, compile=False)
    fit = run_rctd(AnnData(spots, var=pd.DataFrame(index=spot_genes)), profiles, mode=str(mode), config=config)

    names = np.unique(labels)
    fitted = fit.weights.clip(0) if mode == "full" else np.eye(len(fit.cell_type_names))[fit.first_type]
    weights = np.zeros((len(spots), len(names)))
    weights[np.ix_(fit.pixel_mask, np.searchsorted(names, fit.cell_type_names))] = fitted
    return {"weights": weights}


if __name__ == "__main__":
    if not TABLES.exists():
        write_likelihood_tables()
    os.environ["RCTD_Q_MATRICES"] = str(TABLES)
    started = time.perf_counter()
    cpu_started = time.process_time()
    result = globals()[sys.argv[1]](**np.load(sys.argv[2]))
    cpu_seconds = time.process_time() - cpu_started
    np.savez(sys.argv[3], seconds=time.perf_counter() - started, cpu_seconds=cpu_seconds, **result)
