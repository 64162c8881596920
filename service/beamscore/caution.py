"""Where a network is out of its depth, its estimate gives way to a linear one.

Each function takes z [..., n_rx, n_tx], the estimate h, and h's error over the noise variance.
"""

import numpy as np

from beamscore.arrays import Complex, Real

TRUSTED_ENTRIES = 16


def beyond_schedule(
    z: Complex, h: Complex, error: Real, beyond: Real, snr: Real
) -> tuple[Complex, Real]:
    """For a noise variance `beyond` times the nearest in the schedule.

    Above the highest SNR, Tweedie's formula weights the nearest level's score by the true
    variance, which tends to least squares. Below the lowest, the estimate falls in proportion to
    the SNR, as any optimal one does, and its error nears the channel power.
    """
    weight, shrink = np.minimum(beyond, 1), 1 / np.maximum(beyond, 1)
    h = (z + weight[..., None, None] * (h - z)) * shrink[..., None, None]
    return h, np.where(beyond > 1, snr, 1 - weight * (2 - weight) * (1 - error))


def tiny_array(
    z: Complex, h: Complex, error: Real, snr: Real, total: Real | None
) -> tuple[Complex, Real]:
    """A few entries cannot show whether a channel is sparse, and a wrong guess loses to z itself.

    The linear gain is Wiener's where the channel power was given. Otherwise it is James and
    Stein's, from `total`, the power of z over the noise variance, and never loses to z.
    """
    entries = z.shape[-2] * z.shape[-1]
    if total is None:
        gain = snr / (1 + snr)
    else:
        gain = 1 - (entries - 1) / np.maximum(entries * total, max(entries - 1, 1))
    trust = (entries - 1) / (TRUSTED_ENTRIES - 1)
    return trust * h + (1 - trust) * gain[..., None, None] * z, trust * error + (1 - trust) * gain
