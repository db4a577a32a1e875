"""The ott-jax geometry on which Sinkhorn steps are taken."""

import jax
from ott.geometry.geometry import Geometry


class ScaledKernel(Geometry):
    """A kernel that is never copied: its columns are scaled, and its padded rows filled, as it is applied."""

    def __init__(self, kernel: jax.Array, column_scale: jax.Array, row_fill: jax.Array) -> None:
        super().__init__(kernel_matrix=kernel)
        self.parts = kernel, column_scale, row_fill

    def apply_kernel(self, vec: jax.Array, eps: float | None = None, axis: int = 0) -> jax.Array:
        """Multiply by the kernel along `axis`."""
        kernel, column_scale, row_fill = self.parts
        # ott multiplies by the transpose, which is eight times slower on a CPU.
        return kernel @ (column_scale * vec) + row_fill if axis == 1 else column_scale * (vec @ kernel)
