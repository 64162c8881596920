"""A small U-Net that predicts gains from phase-free features, in the aligned beamspace.

x/σ is split into its low-rank part and the rest, and ε is a share of each, bin by bin. Sparse
beams show in the local features; planar and uncalibrated arrays show in the low-rank part.
Nothing but x/σ enters, so the channel's power need not be known.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from beamscore.schedule import Schedule
from beamscore_training.networks.base import Network
from beamscore_training.networks.shrinkage import Shrinkage

_FEATURES, _FINE, _WIDE, _GLOBAL = 5, 8, 16, 32  # onnxruntime computes 8 or 16 channels at once.
_FLOORS = (1.0, 0.05, 1.0)  # Added to the powers of the whole, the low-rank part and the rest.
_CENTRING = 0.55  # Brings the logarithm of plain noise near zero.


class Default(Network):
    """ε, and the mean of |ε̂ − ε|² that it expects."""

    beamspace = "aligned"
    scale_free = True
    outputs = ("eps", "eps_error")
    floors: Tensor

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self.register_buffer("floors", _CENTRING * torch.tensor(_FLOORS), False)
        self.shrinkage = Shrinkage()
        self.gains = _UNet()

    def forward(self, x: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
        u = x / self.sigma.view(-1, 1, 1, 1).index_select(0, k)
        low_rank = self.shrinkage(u)
        rest = u - low_rank
        levels = 0.5 * self._powers(torch.cat([u, low_rank, rest], 1)).log()
        level = levels[:, :1]
        beams = [level.mean(axis, keepdim=True).expand_as(level) for axis in (3, 2)]
        # Taking off the level bounds ε at any SNR, and keeps early training from saturating.
        shares = (self.gains(torch.cat([levels, *beams], 1)) - level).sigmoid()
        of_low_rank, of_rest, removed = shares.chunk(3, 1)
        return of_low_rank * low_rank + of_rest * rest, 1 - removed.mean((1, 2, 3))

    def _powers(self, planes: Tensor) -> Tensor:
        """re² + im² + floor of each pair of planes, as the one operator of a convolution."""
        pairs = planes.new_full((3, 2, 1, 1), _CENTRING)
        return functional.conv2d(planes * planes, pairs, self.floors, groups=3)


class _UNet(nn.Module):
    """Three resolutions and one global feature. Most of the work is below full resolution."""

    def __init__(self) -> None:
        super().__init__()
        self.full = _conv(_FEATURES, _FINE)
        self.to_half = _block(_conv(_FEATURES, _WIDE, 4, 2), _conv(_WIDE, _WIDE))
        self.to_quarter = _block(_conv(_WIDE, _WIDE, 3, 2))
        self.whole = nn.Sequential(_block(_conv(_WIDE, _GLOBAL, 1)), _conv(_GLOBAL, _WIDE, 1))
        self.quarter = _block(_conv(_WIDE, _WIDE), _conv(_WIDE, _WIDE))
        self.from_quarter = nn.Sequential(_conv(_WIDE, _WIDE, 1), nn.Upsample(scale_factor=2))
        self.middle = _block(_conv(_WIDE, _WIDE))
        self.from_half = nn.Sequential(_conv(_WIDE, _FINE, 1), nn.Upsample(scale_factor=2))
        self.head = _conv(_FINE, 3, 1, scale=0.07)

    def forward(self, features: Tensor) -> Tensor:
        rows, columns = features.shape[2:]
        features = functional.pad(features, (0, -columns % 4, 0, -rows % 4))
        if self.training:  # PyTorch's convolutions are faster in this layout.
            features = features.contiguous(memory_format=torch.channels_last)
        half = self.to_half(features)
        quarter = self.to_quarter(half)
        quarter = self.quarter(quarter + self.whole(quarter.mean((2, 3), keepdim=True)))
        half = self.middle((half + self.from_quarter(quarter)).relu())
        logits: Tensor = self.head((self.full(features) + self.from_half(half)).relu())
        return logits[:, :, :rows, :columns]


def _conv(
    inputs: int, outputs: int, size: int = 3, stride: int = 1, scale: float = 0.7
) -> nn.Conv2d:
    conv = nn.Conv2d(inputs, outputs, size, stride, (size - 1) // 2)
    nn.init.normal_(conv.weight, std=scale * (2 / (inputs * size**2)) ** 0.5)
    return conv


def _block(*convs: nn.Conv2d) -> nn.Sequential:
    return nn.Sequential(*(layer for conv in convs for layer in (conv, nn.ReLU())))
