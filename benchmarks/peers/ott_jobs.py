"""ott-jax 0.5.2's GENOT at the paper's settings. Runs in its own environment: job, inputs, outputs."""

import sys
import time
from collections.abc import Iterator
from functools import partial

import numpy as np


def published(x: np.ndarray, y: np.ndarray, epsilon: np.ndarray, new: np.ndarray) -> dict[str, float]:
    """Seconds for the first step with compilation, for each later step, and for each sample once compiled."""
    import jax
    import optax
    from ott.neural.methods.flows import dynamics, genot
    from ott.neural.networks.velocity_field import VelocityField
    from ott.solvers.utils import match_linear

    rng, block, stamps = np.random.default_rng(0), [256] * 8, [time.perf_counter()]

    def batches() -> Iterator[dict[str, np.ndarray]]:
        while True:
            yield {"src_lin": rng.choice(x, 1024), "tgt_lin": rng.choice(y, 1024)}
            stamps.append(time.perf_counter())

    field = VelocityField(hidden_dims=block, output_dims=[*block, y.shape[1]], condition_dims=block, time_dims=block)
    match = jax.jit(partial(match_linear, epsilon=float(epsilon), scale_cost=1.0))
    sizes = {"source_dim": x.shape[1], "target_dim": y.shape[1], "rng": jax.random.key(0)}
    model = genot.GENOT(
        field, dynamics.ConstantNoiseFlow(0.0), match, optimizer=optax.adamw(1e-4, weight_decay=1e-10), **sizes
    )
    model(batches(), n_iters=43)
    transport, seconds = jax.jit(model.transport), []
    for _ in range(2):
        started = time.perf_counter()
        transport(new).block_until_ready()
        seconds.append(time.perf_counter() - started)
    return {
        "start": stamps[2] - stamps[0] + seconds[0] - seconds[1],
        "step": np.diff(stamps[2:]).mean(),
        "sample": seconds[1] / len(new),
    }


if __name__ == "__main__":
    np.savez(sys.argv[3], **globals()[sys.argv[1]](**np.load(sys.argv[2])))
