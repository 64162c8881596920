"""What the network is told of the explanations."""

import math

import numpy as np

from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.explain import priors
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.ndarrays import Real

CONTEXT = 8  # Figures.


def expected_snr(seen: Seen, pattern: Pattern) -> Real:
    """[grids, delays]: the SNR that the explanations expect of the spectrum."""
    weighed = seen.explained.weighed
    delays = (seen.start[:, None] + np.arange(pattern.delays)) / pattern.n_fft
    profiles = seen.explained.profiles + np.array([1, 1, 0, 0]) / pattern.n_fft
    lateness = delays[:, None] - weighed.onset[..., None] + 0.5 / pattern.n_fft
    density: Real = (weighed.snr[..., None] * priors.density(profiles, lateness)).mean(1)
    return density * (2 * float(pattern.energy.sum(1).mean()) / pattern.n_fft)


def context(seen: Seen, pattern: Pattern) -> Real:
    """[grids, CONTEXT], in the order of docs/training.md, each about 1 in size."""
    explained, weighed = seen.explained, seen.explained.weighed
    columns = (
        np.log(seen.error) / 3,
        np.log(explained.tiles) / 2,
        weighed.unstructured,
        np.minimum(explained.jumps, 4) / 4,
        2 * np.minimum(weighed.doubt, 1),
        explained.posterior.absorbed,
        np.log(explained.profiles[..., 0].mean(1) * pattern.n_fft) / 3,
        np.full(len(seen.power), math.log(pattern.n_fft / 200) / 2),
    )
    return np.array(columns, np.float32).T.copy()
