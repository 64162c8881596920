"""A small U-Net for any array size."""

import torch
from torch import Tensor, nn
from torch.nn import functional

_FINE, _WIDE, _GLOBAL = 8, 16, 32  # onnxruntime computes 8 or 16 channels at once.


class UNet(nn.Module):
    """Three resolutions and one global feature. Most of the work is below full resolution."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.full = _conv(inputs, _FINE)
        self.to_half = _block(_conv(inputs, _WIDE, 4, 2), _conv(_WIDE, _WIDE))
        self.to_quarter = _block(_conv(_WIDE, _WIDE, 3, 2))
        self.whole = nn.Sequential(_block(_conv(_WIDE, _GLOBAL, 1)), _conv(_GLOBAL, _WIDE, 1))
        self.quarter = _block(_conv(_WIDE, _WIDE), _conv(_WIDE, _WIDE))
        self.from_quarter = nn.Sequential(_conv(_WIDE, _WIDE, 1), nn.Upsample(scale_factor=2))
        self.middle = _block(_conv(_WIDE, _WIDE))
        self.from_half = nn.Sequential(_conv(_WIDE, _FINE, 1), nn.Upsample(scale_factor=2))
        self.head = _conv(_FINE, outputs, 1, scale=0.07)

    def forward(self, features: Tensor) -> Tensor:
        rows, columns = features.shape[2:]
        padded = functional.pad(features, (0, -columns % 4, 0, -rows % 4))
        return self.of_padded(padded)[:, :, :rows, :columns]

    def of_padded(self, features: Tensor) -> Tensor:
        """For rows and columns that are multiples of 4."""
        if self.training:  # PyTorch's convolutions are faster in this layout.
            features = features.contiguous(memory_format=torch.channels_last)
        half = self.to_half(features)
        quarter = self.to_quarter(half)
        quarter = self.quarter(quarter + self.whole(quarter.mean((2, 3), keepdim=True)))
        half = self.middle((half + self.from_quarter(quarter)).relu())
        logits: Tensor = self.head((self.full(features) + self.from_half(half)).relu())
        return logits


def _conv(
    inputs: int, outputs: int, size: int = 3, stride: int = 1, scale: float = 0.7
) -> nn.Conv2d:
    conv = nn.Conv2d(inputs, outputs, size, stride, (size - 1) // 2)
    nn.init.normal_(conv.weight, std=scale * (2 / (inputs * size**2)) ** 0.5)
    return conv


def _block(*convs: nn.Conv2d) -> nn.Sequential:
    return nn.Sequential(*(layer for conv in convs for layer in (conv, nn.ReLU())))
