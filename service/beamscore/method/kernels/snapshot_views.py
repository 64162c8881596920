"""What surrounds the default network's convolutions. Arrays are float32, but for `sigma`.

The network takes three linear views of u = x/σ, and ε is a share of each, bin by bin.
"""

import numpy as np

from beamscore.method.kernels import compiled
from beamscore.method.ndarrays import Real

CENTRING = 0.55  # Brings the logarithm of plain noise near zero.


@compiled
def view_features(x: Real, sigma: Real, windows: Real, centring: float, /) -> tuple[Real, Real]:
    """For x [count, 2, rows, columns], sigma [count] in float64, and `windows` [2, 5, 3].

    Returns:
        The views [count, 3, 2, rows, columns]: u itself, and u under each window.
        The features [count, 8, rows, columns], with zeros up to a multiple of 4 along both axes:
        each view's level, the means of their rows, those of the first one's columns, and ones.
    """
    count, _, rows, columns = x.shape
    u = x / sigma.astype(np.float32)[:, None, None, None]
    framed = np.zeros((count, 2, rows + 4, columns + 2), np.float32)
    framed[:, :, 2:-2, 1:-1] = u
    shifted = np.stack([framed[..., r : r + rows, c : c + columns] for r, c in np.ndindex(5, 3)], 1)
    windowed = windows.reshape(2, 15) @ shifted.reshape(count, 15, -1)
    views = np.concatenate([u[:, None], windowed.reshape(count, 2, 2, rows, columns)], 1)

    levels = 0.5 * np.log(centring * (views[:, :, 0] ** 2 + views[:, :, 1] ** 2 + 1))
    features = np.zeros((count, 8, rows + -rows % 4, columns + -columns % 4), np.float32)
    inside = features[:, :, :rows, :columns]
    inside[:, :3], inside[:, 3:6] = levels, levels.mean(3, keepdims=True)
    inside[:, 6], inside[:, 7] = levels[:, 0].mean(1, keepdims=True), 1
    return views, features


@compiled
def mix_views(views: Real, features: Real, logits: Real, /) -> tuple[Real, Real]:
    """ε [count, 2, rows, columns] and its expected error [count], from four planes of logits."""
    rows, columns = views.shape[3:]
    shares = 1 / (1 + np.exp((features[:, :4] - logits)[:, :, :rows, :columns].clip(-60, 60)))
    return (views * shares[:, :3, None]).sum(1), (1 - shares[:, 3]).mean((1, 2))
