"""What is believed of a channel before its grid is seen. docs/method.md states each belief.

Delays are in cycles per subcarrier, and Doppler shifts in cycles per symbol. Beliefs are natural
logarithms of probabilities.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from beamscore.method.ndarrays import Complex, Integer, Real, softmax

PREFIX = 0.07  # A cyclic prefix, which most channels and timing errors stay within.
WALKING = 0.00035  # 3 km/h at 3.5 GHz, with subcarriers 30 kHz apart.
DRIVING = 0.02  # 170 km/h, likewise.
ANEW = math.inf  # The Doppler spread of a channel that is new in every symbol.

UNSTRUCTURED = -5.0  # A channel that is new on every subcarrier.
WRONG_NOISE = -4.5  # A given noise variance that is not the true one.
OFFSET = -1.5  # A frequency offset, or a dominant path's Doppler shift.
APART = -2.0  # A port that moves unlike the others.
QUIRK = -5.0  # Each of bundles, a rotation, a lone jump, a spur, and a wandering phase or gain.

SNR_DB = np.arange(-28.0, 51, 2)  # Single precision resolves no more.
SNRS = 10 ** (SNR_DB / 10)
FAINTEST = 1 / float(SNRS[-1])  # Of the power of y: the least noise that is reckoned with.
NOISE_RANGE = 1e6  # An unknown noise variance is uniform in its logarithm, over this factor.

_WRONG_DOPPLER = -16.0
_FAR, _ANGLES = 40.0, np.cos(np.pi * (np.arange(20) + 0.5) / 40)
_HANKEL = np.cumprod([1, *(-((2 * n - 1) ** 2) / (8 * n) for n in range(1, 7))])
DECAY = math.log(10**1.5)  # A profile falls by 15 dB over its length.
# A tail's length over the head's, its share of the power, and the share of it that comes first.
_TAILS = (5, 0.02, 0.0), (16, 0.03, 0.0), (8, 0.001, 0.05), (8, 0.1, 0.3)
_PEAKS = np.array([0.02, 0.1, 0.19, 0.29, 0.4, 0.52, 0.67, 0.85])  # Within the head.
_FEW_PEAKS = np.array([0.15, 0.6])  # For the many and the unlikely profiles.
_LONGEST = 5 * PREFIX


def _normalised(belief: Real) -> Real:
    return belief - softmax(belief)[1]


# Receivers seldom work below −8 dB. Where a channel with no structure cannot be told from noise,
# it is taken for all channel, so that the answer is least squares.
SNR_BELIEF = _normalised(-0.5 * np.square(np.minimum(SNR_DB + 6, 0) / 3.5))
SNR_BELIEF_GIVEN_NOISE = _normalised(np.minimum(SNR_DB + 6, 0) / 5)
SNR_BELIEF_UNSTRUCTURED = _normalised(SNR_DB / 5)


class Profile(NamedTuple):
    """Power over delay: a head, and a weaker and longer tail. Each falls exponentially."""

    head: float
    length: float
    tail: float = 0.0  # Its share of the power.
    lead: float = 0.0  # By how much it begins before the head.

    @property
    def unstructured(self) -> bool:
        return self.length == 1

    def correlation(self, lags: Integer) -> Complex:
        """E[h(f + lag)·conj(h(f))], with the onset at delay zero."""
        if self.unstructured:
            return np.asarray(lags == 0, complex)
        rates = DECAY + 2j * np.pi * np.multiply.outer(lags, [self.head, self.length])
        both = DECAY / rates * np.expm1(-rates) / math.expm1(-DECAY)
        early = self.tail * np.exp(2j * np.pi * self.lead * lags)
        mixed: Complex = (1 - self.tail) * both[:, 0] + early * both[:, 1]
        return mixed


class Family(NamedTuple):
    """The profiles that are weighed. The last is that of no structure."""

    profiles: tuple[Profile, ...]
    table: Real  # [profiles, 4]: the same.
    belief: Real  # [profiles]
    owner: Integer  # [timings]: the profile of each, in rising order.
    onsets: Real  # [timings], from the strongest delay.
    coarse: tuple[int, ...]  # The few that are enough to weigh motion with.


@lru_cache(maxsize=256)
def family(window: float, width: int) -> Family:
    """For pilots that tell delays apart within `window`, on tiles of `width` subcarriers."""
    lengths = [0.94 * window, 0.72 * window]
    while lengths[-1] * width > 0.04:
        lengths.append(lengths[-1] / (1.5 if lengths[-1] * width > 1 else 2))
    profiles = [Profile(length, length) for length in lengths]
    coarse = [*range(1, len(lengths), 2)]
    usual = [length for length in lengths if length < _LONGEST]
    # A tail that left a tile no empty delays could not be told from noise.
    tailed = [length for length in usual if (window - length) * width > 2]
    for length in [*tailed[:2], *tailed[3:4]]:
        if length * width > 3:
            profiles += [
                Profile(length / n, length, share, lead * length) for n, share, lead in _TAILS
            ]
    coarse += [*range(len(lengths) + 2, len(profiles), 3 * len(_TAILS) // 2), len(profiles)]
    table = np.array([*profiles, Profile(1, 1)])
    head, length, tail, _ = table.T

    peaks = np.full((len(table), len(_PEAKS)), np.nan)
    peaks[: len(lengths)], peaks[-1, 0] = _PEAKS, 0.5
    peaks[: len(lengths) - len(usual)] = np.nan
    peaks[:-1][(tail > 0)[:-1] | (length > _LONGEST)[:-1], : len(_FEW_PEAKS)] = _FEW_PEAKS
    owner = np.nonzero(np.isfinite(peaks))[0].copy()
    by_length = lasting(length) + np.log(np.where(tail, 0.1, 1))
    by_length[:-1], by_length[-1] = _normalised(by_length[:-1]), UNSTRUCTURED
    onsets = -peaks[np.isfinite(peaks)] * head[owner]
    return Family((*profiles, Profile(1, 1)), table, by_length, owner, onsets, tuple(coarse))


def lasting(length: Real) -> Real:
    """The belief in a channel so long, against a short one."""
    belief: Real = -3 * np.log1p((length / (2 * PREFIX)) ** 4)
    return belief


def timing(onset: Real, head: Real | float) -> Real:
    """The density of the onset. A receiver's timing is near it, the nearer for a short channel."""
    scale = 0.2 * head + PREFIX / 16
    density: Real = 0.5 / scale * (1 + np.square(onset / scale)) ** -1.5
    return density


def jakes(spreads: Real, lags: Integer) -> Real:
    """[spreads, *lags.shape]: the correlation over time under scatterers all round, J₀."""
    every = np.arange(np.abs(lags).max() + 1)
    x = 2 * np.pi * np.outer(np.where(spreads == ANEW, 0, spreads), every)
    # Its defining integral, and far out its asymptotic series, which is then good to 1e-10.
    table: Real = np.cos(np.minimum(x, _FAR)[..., None] * _ANGLES).mean(2)
    far = x[x > _FAR]
    series = sum(term * (1j / far) ** n for n, term in enumerate(_HANKEL))
    table[x > _FAR] = (np.sqrt(2 / (np.pi * far)) * np.exp(1j * (far - np.pi / 4)) * series).real
    table[spreads == ANEW, 1:] = 0
    return table[:, np.abs(lags)]


def motion(spreads: Real, doppler: float | None = None) -> Real:
    """The belief in Doppler spreads that rise, and end with `ANEW`.

    The first stands for all that are slower too. `doppler` is the caller's own figure.
    """
    finite = np.maximum(spreads[:-1], 1e-9)
    steps = np.minimum(np.diff(np.log(finite), append=np.inf), 1)
    weight = np.minimum(steps, np.roll(steps, 1)) / (1 + np.square(finite / (2 * DRIVING)))
    weight[0] += weight.sum() / 4
    belief = np.log(np.r_[weight / weight.sum(), 0.02])
    if doppler is not None:
        apart = np.abs(np.log(finite / max(doppler, finite[0])))
        belief[:-1] = np.logaddexp(belief[:-1] + _WRONG_DOPPLER, -8 * (apart**2 - apart.min() ** 2))
        belief[-1] += _WRONG_DOPPLER
    return _normalised(belief)


def offset(shift: Real) -> Real:
    """The density of a frequency offset, or of the Doppler shift of a dominant path."""
    scale = DRIVING / 2
    density: Real = 0.75 / scale * (1 + np.square(shift / scale)) ** -2.5
    return density
