"""The paper's sampler in plain vectorised NumPy, on its mixture: what a user would write first."""

import numpy as np

EPSILONS = (2.0, 1.5, 1.0, 0.5, 0.01)
BATCH = 100_000


def pmc(seed: int, num_particles: int = 5000) -> tuple[np.ndarray, np.ndarray]:
    """The last generation's particles and weights."""
    rng, theta, weights = np.random.default_rng(seed), np.zeros(0), np.zeros(0)
    for epsilon in EPSILONS:
        first, kept = not len(theta), np.zeros(0)
        scale = 0.0 if first else np.sqrt(2 * np.cov(theta, aweights=weights))
        while len(kept) < num_particles:
            if first:
                proposed = rng.uniform(-10, 10, BATCH)
            else:
                proposed = rng.choice(theta, BATCH, p=weights) + scale * rng.standard_normal(BATCH)
            x = proposed + np.where(rng.random(BATCH) < 0.5, 1, 0.1) * rng.standard_normal(BATCH)
            kept = np.append(kept, proposed[(np.abs(x) < epsilon) & (np.abs(proposed) < 10)])
        kept = kept[:num_particles]
        if first:
            weights = np.ones(num_particles)
        else:
            weights = 1 / (np.exp(-0.5 * ((kept[:, None] - theta) / scale) ** 2) @ weights)
        theta, weights = kept, weights / weights.sum()
    return theta, weights
