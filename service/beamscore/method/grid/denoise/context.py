"""What the network is told of the explanations."""

import math

import numpy as np

from beamscore.method.grid.decorrelate import Seen
from beamscore.method.grid.explain import priors
from beamscore.method.grid.layout.pattern import Pattern
from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Integer, Real

CONTEXT = 8  # Figures.


def lags(seen: Seen, pattern: Pattern, delays: Integer, strongest: Integer) -> Real:
    """`Views.lags`, at delays [grids, delays]."""
    weighed, n_fft = seen.explained.weighed, pattern.n_fft
    snr = weighed.snr * (2 * pattern.elements / len(pattern.pilots) / n_fft)
    drawn = seen.explained.profiles, weighed.onset, snr
    return delay_facts(delays, strongest, *drawn, n_fft, priors.DECAY)


@compiled
def delay_facts(
    delays: Integer,
    strongest: Integer,
    profiles: Real,
    onset: Real,
    snr: Real,
    n_fft: int,
    decay: float,
) -> Real:
    """The draws' profiles [grids, draws, 4] are each a delay longer, so that none falls between."""
    head, length, tail, lead = np.moveaxis(profiles, 2, 0)[..., None]
    lateness, density = (delays[:, None] + 0.5) / n_fft - onset[..., None], 0
    for early, span, share in (0, head + 1 / n_fft, 1 - tail), (lead, length + 1 / n_fft, tail):
        late = (lateness + early) / span
        density += np.exp(-decay * late.clip(0, 1)) * ((late >= 0) & (late <= 1)) * share / span
    lag, expected = delays - strongest[:, None], decay * (snr[..., None] * density).mean(1)
    return np.stack([lag, lag / n_fft, expected], 1).astype(np.float32)


def context(seen: Seen, pattern: Pattern) -> Real:
    """[grids, CONTEXT], in the order of docs/training.md, each about 1 in size."""
    explained, weighed, n_fft = seen.explained, seen.explained.weighed, pattern.n_fft
    fields = (
        *(seen.error, explained.tiles, weighed.unstructured, explained.jumps, weighed.doubt),
        *(explained.posterior.absorbed, explained.head),
    )
    rows = [
        (
            *(
                math.log(error) / 3,
                math.log(tiles) / 2,
                white,
                min(jumps, 4) / 4,
                2 * min(doubt, 1),
            ),
            *(absorbed, math.log(head * n_fft) / 3, math.log(n_fft / 200) / 2),
        )
        for error, tiles, white, jumps, doubt, absorbed, head in np.array(fields).T.tolist()
    ]
    return np.array(rows, np.float32)
