"""Singular-value shrinkage from matrix products alone, since ONNX has no eigendecomposition."""

import torch
from torch import Tensor, nn

# Eigenvalues of XᴴX, in units of the largest that noise alone gives, (√n_rx + √n_tx)².
_CEILING = 2048.0  # Beyond this the SNR is so high that shrinking gains nothing.
_KEPT = 4.12  # From here up, a component passes whole.
_LIFTS = 5
# Fitted with _KEPT, for the least squared error on simulated 64×16 channels from −15 to 20 dB.
_BENDS = (1.093, 0.934, -1.433, -1.027)


class Shrinkage(nn.Module):
    """X·f(XᴴX) for X [batch, 2, n_rx, n_tx] in unit noise: f is near 0 on noise and 1 on signal.

    f is a chain of quadratics. The first are scaled Newton–Schulz steps, which lift small
    eigenvalues about fourfold and hold large ones near 1. The last bend that into a threshold.
    """

    swap: Tensor
    signs: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("swap", torch.tensor([1, 0]), False)
        self.register_buffer("signs", torch.tensor([-1.0, 1.0]).view(2, 1, 1), False)

    def forward(self, x: Tensor) -> Tensor:
        # A complex matrix as the real one [[re, −im], [im, re]].
        blocks = torch.cat([x, x.index_select(1, self.swap) * self.signs], 3)
        real = blocks.flatten(1, 2)[:, None]
        edge = torch.tensor(x.shape[2:], dtype=x.dtype, device=x.device).sqrt().sum().square()
        trace = x.square().sum((1, 2, 3), keepdim=True)
        z = real.mT @ real / trace.maximum(_CEILING * edge)
        # Each step is z ← a·z − b·z². With a kept aside in `gain`, it is two operators.
        gain = 1.0
        for a, b in _steps():
            z = z - (z @ z) * (gain * b / a)
            gain = gain * a
        return (blocks @ z[..., : x.shape[3]]) * gain


def _steps() -> list[tuple[float, float]]:
    steps = []
    low = _KEPT / _CEILING
    for _ in range(_LIFTS):
        alpha = 2 / (1 + low)
        steps.append((2 * alpha, alpha**2))
        low *= alpha**2
    return steps + [(1 + bend, bend) for bend in _BENDS]  # z + c·z(1 − z)
