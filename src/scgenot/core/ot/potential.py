"""A potential that is learnt from all cells, for plans that are sharper than a coupling can hold.

A coupling of n cells a side can tell at most log n nats of a cell's partner, and a small epsilon in many dimensions
asks for more. Under the squared distance the true law is p(y | x) ∝ exp(2 x·y / epsilon) v(y). If v is a Gaussian
mixture (Korotin et al. 2024), that law has a closed form, and it is the entropic plan exactly if it reproduces the
target. So it is used only if target cells that it never saw confirm that it does.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtr, softmax

from scgenot.core.distances import energy_distance, separability
from scgenot.core.gaussians import Gaussian, fit_mixture, log_density, sample_mixture, weighted_gaussians
from scgenot.core.neighbors import nearest
from scgenot.core.subsample import cluster

#: A smaller sample cannot give several full covariances, and also spare the cells that test them.
MIN_CELLS = 10_000

# Cells a side that test the potential. A nearest neighbour's sample is then guessed to within a percent.
_N_TEST_CELLS = 2000
# The first rounds of the fit take this many cells, which is quick, and the last ones take all.
_N_ROUGH_CELLS = 20_000
_N_ROUGH_ROUNDS = 10
_N_FINAL_ROUNDS = 2
# Two samples of one law stay below both: this multiple of their spread over their size in energy distance, and this
# lead over chance in telling them apart, which is three standard errors.
_MAX_ENERGY = 6
_MAX_SEPARABILITY_LEAD = 0.025
# The first mixture is rough, so it is allowed this many times as much.
_ROUGH_ALLOWANCE = 3
# Up to this many generated and real cells are clustered, and counted among each centre's nearest neighbours. That
# finds a missed population of about as many cells, and turns away two samples of one law with the last probability.
_N_COUNTED_CELLS = 2**16
_N_CLUSTERS = 64
_N_NEIGHBOURS = 24
_FALSE_REFUSAL_RATE = 0.001
# Newton's method for the weights ends at this L1 error of the components' masses, or after this many steps.
_MASS_TOLERANCE = 1e-4
_MAX_NEWTON_STEPS = 100


@dataclass(frozen=True, kw_only=True)
class MixturePotential:
    """Given x, component k is Gaussian with the mean ``offsets[k] + x @ slopes[k]``.

    Its covariance is ``slopes[k] * epsilon / 2``, and `roots` holds the Cholesky factors of those.
    """

    log_weights: np.ndarray
    offsets: np.ndarray
    slopes: np.ndarray
    roots: np.ndarray
    epsilon: float

    def source_logits(self, x: np.ndarray) -> np.ndarray:
        """Cells by components: their unnormalised log probabilities, given source cells."""
        quadratic = np.column_stack([np.einsum("ij,ij->i", x @ slope, x) for slope in self.slopes])
        return np.asarray(self.log_weights + (quadratic + 2 * x @ self.offsets.T) / self.epsilon)

    def target_logits(self, y: np.ndarray) -> np.ndarray:
        """The same, given target cells."""
        densities = [log_density(y, offset, root) for offset, root in zip(self.offsets, self.roots, strict=True)]
        return np.asarray(self.log_weights + np.column_stack(densities))

    def mean(self, x: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """The conditional means of the cells `x`, whose :meth:`source_logits` are `logits`."""
        probabilities = softmax(logits, axis=1).astype(np.float32)
        mean = probabilities @ self.offsets
        for probability, slope in zip(probabilities.T, self.slopes, strict=True):
            mean += probability[:, None] * (x @ slope)
        return np.asarray(mean)

    def sample(self, x: np.ndarray, logits: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One conditional sample for each of those cells."""
        components = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
        y = rng.standard_normal(x.shape, np.float32)
        for k in np.unique(components):
            rows = components == k
            y[rows] = self.offsets[k] + x[rows] @ self.slopes[k] + y[rows] @ self.roots[k].T
        return y


def learn_potential(x: np.ndarray, y: np.ndarray, epsilon: float, rng: np.random.Generator) -> MixturePotential | None:
    """The potential between two centred samples, or `None` if it does not reproduce held-out target cells."""
    x_test, x_train = np.split(rng.permutation(x), [_N_TEST_CELLS])
    y_test, y_train = np.split(rng.permutation(y), [_N_TEST_CELLS])
    try:
        mixture = fit_mixture(y_train[:_N_ROUGH_CELLS], y_test, rng)
        # A target that no small mixture describes is turned away before the costly part.
        if not _are_alike(sample_mixture(mixture, len(y_test), rng), y_test, _ROUGH_ALLOWANCE):
            return None
        potential = _fit(x_train, y_train, mixture, epsilon)
    except np.linalg.LinAlgError:
        return None

    generated = potential.sample(x_test, potential.source_logits(x_test), rng)
    if not np.isfinite(generated).all() or not _are_alike(generated, y_test, allowance=1):
        return None

    # The test cells are too few to show a rare population that the mixture has missed.
    n_cells = min(len(x_train), len(y_train), _N_COUNTED_CELLS)
    some_x = x_train[:n_cells]
    generated = potential.sample(some_x, potential.source_logits(some_x), rng)
    return potential if _mix_everywhere(generated, y_train[:n_cells], rng) else None


def _fit(x: np.ndarray, y: np.ndarray, mixture: list[Gaussian], epsilon: float) -> MixturePotential:
    """Alternate between sharing out both sides' cells among the components, and matching each component's shares."""
    rough_x = x[:_N_ROUGH_CELLS]
    whole_source = weighted_gaussians(rough_x, np.ones((len(rough_x), 1)))
    potential = _match(whole_source * len(mixture), mixture, epsilon, rough_x)
    for n_cells in [_N_ROUGH_CELLS] * _N_ROUGH_ROUNDS + [None] * _N_FINAL_ROUNDS:
        some_x = x[:n_cells]
        some_y = y[:n_cells]
        sources = weighted_gaussians(some_x, softmax(potential.source_logits(some_x), axis=1))
        targets = weighted_gaussians(some_y, softmax(potential.target_logits(some_y), axis=1))
        potential = _match(sources, targets, epsilon, some_x)
    return potential


def _match(sources: list[Gaussian], targets: list[Gaussian], epsilon: float, x: np.ndarray) -> MixturePotential:
    """Solve each component's Gaussian problem, and weigh the components so that `x` sends each its target's mass."""
    slopes = []
    offsets = []
    for source, target in zip(sources, targets, strict=True):
        slope = _gaussian_slope(source.covariance, target.covariance, epsilon)
        slopes.append(slope)
        offsets.append(target.mean - slope @ source.mean)
    unweighted = MixturePotential(
        log_weights=np.zeros(len(targets)),
        offsets=np.array(offsets, np.float32),
        slopes=np.array(slopes, np.float32),
        roots=np.linalg.cholesky(np.array(slopes) * epsilon / 2).astype(np.float32),
        epsilon=epsilon,
    )
    masses = np.array([target.mass for target in targets])
    return replace(unweighted, log_weights=_log_weights(unweighted.source_logits(x), masses))


def _gaussian_slope(source_covariance: np.ndarray, target_covariance: np.ndarray, epsilon: float) -> np.ndarray:
    """The slope S of the entropic plan between two Gaussians, which solves S A S + S epsilon / 2 = B."""
    root = np.linalg.cholesky(target_covariance)
    eigenvalues, eigenvectors = np.linalg.eigh(root.T @ source_covariance @ root)
    basis = root @ eigenvectors
    factors = 4 / (epsilon + np.sqrt(epsilon**2 + 16 * np.maximum(eigenvalues, 0)))
    return np.asarray((basis * factors) @ basis.T)


def _log_weights(logits: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """What must be added to each column of `logits`, for the mean of their softmax to be `masses`."""
    log_weights = -logits.mean(axis=0)
    # Where the softmax is nearly hard, a full Newton step would overshoot.
    longest_step = max(1.0, logits.std(axis=0).mean() / 2)
    for _ in range(_MAX_NEWTON_STEPS):
        probabilities = softmax(logits + log_weights, axis=1)
        sent = probabilities.mean(axis=0)
        if np.abs(sent - masses).sum() < _MASS_TOLERANCE:
            break
        hessian = np.diag(sent + _MASS_TOLERANCE) - probabilities.T @ probabilities / len(logits)
        step = np.linalg.solve(hessian, masses - sent)
        log_weights += step * min(1.0, longest_step / np.abs(step).max())
    return np.asarray(log_weights)


def _are_alike(generated: np.ndarray, real: np.ndarray, allowance: float) -> bool:
    """Whether neither the energy distance nor nearest neighbours tell two samples apart."""
    spread = np.sqrt(2 * real.var(axis=0).sum())
    is_close = energy_distance(generated, real) < allowance * _MAX_ENERGY * spread / len(real)
    return bool(is_close and separability(generated, real) < 0.5 + allowance * _MAX_SEPARABILITY_LEAD)


def _mix_everywhere(generated: np.ndarray, real: np.ndarray, rng: np.random.Generator) -> bool:
    """Whether two samples of one size are both present around each cluster of their union, by binomial tests."""
    points = np.vstack([generated, real])
    # Half of the clusters start at the farthest points, so a rare population has some.
    centres, _ = cluster(points, _N_CLUSTERS, rng)
    neighbours, _ = nearest(centres, points, _N_NEIGHBOURS)
    n_real = (neighbours >= len(generated)).sum(axis=1)
    p_values = 2 * bdtr(np.minimum(n_real, _N_NEIGHBOURS - n_real), _N_NEIGHBOURS, 0.5)
    return bool(p_values.min() > _FALSE_REFUSAL_RATE / len(centres))
