"""What the network is told of the explanations."""

import numpy as np

from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.explain.priors import DECAY
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.ndarrays import Integer, Real

CONTEXT = 8  # Figures.


def lags(seen: Seen, pattern: Pattern, delays: Integer, strongest: Integer) -> Real:
    """`Views.lags`, at delays [grids, delays].

    The draws' profiles are each a delay longer, so that none falls between two.
    """
    draws, n_fft = seen.explained.weighed.draws, pattern.n_fft
    snr = draws.snr * (2 * pattern.elements / len(pattern.pilots) / n_fft)
    head, length, tail, lead = np.moveaxis(draws.profiles, 2, 0)[..., None]
    lateness, density = (delays[:, None] + 0.5) / n_fft - draws.onset[..., None], 0
    for early, span, share in (0, head + 1 / n_fft, 1 - tail), (lead, length + 1 / n_fft, tail):
        late = (lateness + early) / span
        density += np.exp(-DECAY * late.clip(0, 1)) * ((late >= 0) & (late <= 1)) * share / span
    lag, expected = delays - strongest[:, None], DECAY * (snr[..., None] * density).mean(1)
    from_zero = delays + seen.explained.weighed.centre[:, None] * n_fft
    return np.stack([lag, lag / n_fft, from_zero, expected], 1).astype(np.float32)


def context(seen: Seen, pattern: Pattern) -> Real:
    """[grids, CONTEXT], in the order of docs/training.md, each about 1 in size."""
    explained, weighed, n_fft = seen.explained, seen.explained.weighed, pattern.n_fft
    figures = (
        np.log(seen.error) / 3,
        np.log(explained.tiles) / 2,
        weighed.draws.unstructured,
        np.minimum(explained.jumps, 4) / 4,
        2 * np.minimum(weighed.doubt, 1),
        explained.posterior.absorbed,
        np.log(weighed.draws.head * n_fft) / 3,
        np.full(len(seen.error), np.log(n_fft / 200) / 2),
    )
    return np.stack(figures, 1, dtype=np.float32)
