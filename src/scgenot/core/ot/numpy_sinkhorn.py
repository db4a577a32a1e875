"""Sinkhorn's iterations in NumPy, which needs no compilation.

An iteration is two matrix-vector products with the Gibbs kernel. Absorbing the potentials into the kernel keeps that
stable at a small epsilon (Schmitzer 2019).
"""

import numpy as np

from scgenot.core.ot.iterations import LOG_KERNEL_FLOOR, Progress, Sinkhorn, softmax, update_potential
from scgenot.core.parallel import map_blocks, row_blocks

# `g` may move this far from the absorbed potential before the kernel's floor shows.
_ABSORPTION_THRESHOLD = 10.0
# The first iterations of a round are not over-relaxed.
_PLAIN_ITERATIONS = 2
# A tile of this many kernel entries stays in the processor's cache for all five passes over it.
_CACHED_ENTRIES = 2**18


class NumpySinkhorn(Sinkhorn):
    """Iterates on a stabilised Gibbs kernel.

    The kernel is ``exp(absorbed_g - cost / epsilon - log_row_max[:, None])``, so each row's largest entry is 1. It is
    the only array as large as the cost, is always rewritten in place, and in the end becomes the plan.
    """

    def __init__(self, cost: np.ndarray, a: np.ndarray, b: np.ndarray, potential: np.ndarray) -> None:
        super().__init__(cost, a, b, potential)
        self.kernel = np.empty(cost.shape, np.float32)
        self.blocks = row_blocks(*cost.shape)
        self.absorbed_g = np.empty(len(b))
        self.log_row_max = np.empty(len(a))

    def run_round(
        self, epsilon: float, *, tau_a: float, tau_b: float, tolerance: float, max_iterations: int
    ) -> Progress:
        """Start from a fresh kernel, and end early if it has to be renewed."""
        self._absorb(self.potential / epsilon, epsilon)
        log_a = np.log(self.a)
        log_b = np.log(self.b)
        f = None
        g = self.absorbed_g
        for iteration in range(1, max_iterations + 1):
            relaxation = self.relaxation if iteration > _PLAIN_ITERATIONS else 1.0

            column_scaling = softmax(log_b + g - self.absorbed_g).astype(np.float32)
            soft_min = -self.log_row_max - np.log(self._row_sums(column_scaling))
            f, row_error = update_potential(f, soft_min, log_a, tau_a, relaxation)

            row_scaling = softmax(log_a + f + self.log_row_max).astype(np.float32)
            soft_min = self.absorbed_g - np.log(self._column_sums(row_scaling))
            g, column_error = update_potential(g, soft_min, log_b, tau_b, relaxation)

            error = max(column_error, row_error)
            if error <= tolerance or self._needs_absorption(g):
                break
        return Progress(g=g, error=error, n_iterations=iteration)

    def received(self, g: np.ndarray, epsilon: float) -> np.ndarray:
        """The mass of each target cell. Overwrites the kernel."""
        self._absorb(g, epsilon)
        row_scaling = self.a / self._row_sums(self.b.astype(np.float32))
        return np.asarray(self.b * self._column_sums(row_scaling.astype(np.float32)))

    def conditional(self, g: np.ndarray, epsilon: float) -> tuple[np.ndarray, np.ndarray]:
        """Turn the kernel, in place, into the conditional distributions."""
        if self._needs_absorption(g):
            self._absorb(g, epsilon)
        scaling = (self.b * np.exp(g - self.absorbed_g)).astype(np.float32)
        row_sums = self._row_sums(scaling)

        def normalise(rows: slice) -> None:
            self.kernel[rows] *= scaling
            self.kernel[rows] /= row_sums[rows, None]

        map_blocks(normalise, self.blocks)
        return self.kernel, -self.log_row_max - np.log(row_sums)

    def _row_sums(self, column_scaling: np.ndarray) -> np.ndarray:
        return np.concatenate(map_blocks(lambda rows: self.kernel[rows] @ column_scaling, self.blocks))

    def _column_sums(self, row_scaling: np.ndarray) -> np.ndarray:
        return np.asarray(sum(map_blocks(lambda rows: row_scaling[rows] @ self.kernel[rows], self.blocks)))

    def _needs_absorption(self, g: np.ndarray) -> bool:
        return bool(np.abs(g - self.absorbed_g).max() > _ABSORPTION_THRESHOLD)

    def _absorb(self, g: np.ndarray, epsilon: float) -> None:
        """Rewrite the kernel around the potential `g`."""
        n_rows, n_columns = self.cost.shape
        tile_size = max(1, _CACHED_ENTRIES // n_columns)
        potential = (g * epsilon).astype(np.float32)
        row_max = np.empty(n_rows)

        def rewrite(block: slice) -> None:
            for start in range(block.start, block.stop, tile_size):
                rows = slice(start, min(start + tile_size, block.stop))
                tile = np.subtract(potential, self.cost[rows], out=self.kernel[rows])
                tile_max = tile.max(axis=1)
                row_max[rows] = tile_max
                tile -= tile_max[:, None]
                tile *= np.float32(1 / epsilon)
                np.maximum(tile, np.float32(LOG_KERNEL_FLOOR), out=tile)
                np.exp(tile, out=tile)

        map_blocks(rewrite, self.blocks)
        self.absorbed_g = g
        self.log_row_max = row_max / epsilon
