"""Networks that predict gains from phase-free features, in the aligned beamspace.

They take a few linear views of u = x/σ, and ε is a share of each, bin by bin. Nothing but u
enters, so the channel's power need not be known.
"""

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from beamscore.method.kernels.snapshot_views import CENTRING
from beamscore.method.schedule import Schedule
from beamscore_training.networks.base import Network
from beamscore_training.networks.shrinkage import Shrinkage
from beamscore_training.networks.unet import UNet


class Default(Network):
    """ε, and the mean of |ε̂ − ε|² that it expects, from u itself and u under two windows.

    A finite array leaks each strong beam smoothly into the others, and no gain on a bin can part
    leakage from noise. A window along either array removes the leakage and leaves the noise.

    Its model file holds `gains` alone, and the windows; the service's kernels do the rest.
    """

    beamspace = "aligned"
    scale_free = True
    outputs = ("eps", "eps_error")
    format_version = 3
    floors: ClassVar[tuple[float, ...]] = (1.0, 1.0, 1.0)  # Added to each view's power.
    identity: Tensor

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        kernels = torch.zeros(3, 5, 3)
        kernels[1, :, 1], kernels[2, 2, :] = -1 / 4, -1 / 2
        kernels[:, 2, 1] = 1
        self.register_buffer("identity", kernels[:1], False)
        self.windows = nn.Parameter(kernels[1:].clone())
        self.gains = UNet(2 * len(self.floors) + 2, len(self.floors) + 1)

    def forward(self, x: Tensor, k: Tensor) -> tuple[Tensor, Tensor]:
        views = self.views(x / self.sigma.view(-1, 1, 1, 1).index_select(0, k))
        levels = 0.5 * self._powers(views).log()
        level = levels[:, :1]
        rows = levels.mean(3, keepdim=True).expand_as(levels)
        columns = level.mean(2, keepdim=True).expand_as(level)
        inside = torch.ones_like(level)  # Tells the array from the padding round it.
        features = torch.cat([levels, rows, columns, inside], 1)
        # Taking off each view's level bounds ε at any SNR, and keeps training from saturating.
        logits = self.gains(features) - features[:, : len(self.floors) + 1]
        shares, removed = logits.sigmoid().split(len(self.floors), 1)
        return self.mix(torch.unflatten(views, 1, (-1, 2)), shares[:, :, None]), 1 - removed.mean(
            (1, 2, 3)
        )

    def views(self, u: Tensor) -> Tensor:
        """[batch, 2·views, rows, columns]: the real and imaginary plane of each in turn."""
        kernels = torch.cat([self.identity, self.windows])
        each_plane = kernels[:, None, None] * torch.eye(2, device=u.device)[:, :, None, None]
        return functional.conv2d(u, each_plane.flatten(0, 1), padding=(2, 1))

    def mix(self, views: Tensor, shares: Tensor) -> Tensor:
        return (views * shares).sum(1)

    def _powers(self, views: Tensor) -> Tensor:
        """re² + im² + floor. onnxruntime is quickest at it as a convolution, and PyTorch is not."""
        squares, floors = views * views, views.new_tensor(self.floors) * CENTRING
        if self.training:
            return CENTRING * torch.unflatten(squares, 1, (-1, 2)).sum(2) + floors[:, None, None]
        pairs = views.new_full((len(self.floors), 2, 1, 1), CENTRING)
        return functional.conv2d(squares, pairs, floors, groups=len(self.floors))


class Robust(Default):
    """With a fourth view, the low-rank part of u, which needs no beam to be sparse."""

    format_version = 1  # The graph holds it all.
    floors = (1.0, 1.0, 1.0, 0.05)

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self.shrinkage = Shrinkage()
        with torch.no_grad():  # Begin near plain shrinkage: keep the low-rank part, and no more.
            self.gains.head.state_dict()["bias"][:4] = torch.tensor([2.0, -2.0, -2.0, -4.0])

    def views(self, u: Tensor) -> Tensor:
        return torch.cat([super().views(u), self.shrinkage(u)], 1)

    def mix(self, views: Tensor, shares: Tensor) -> Tensor:
        """The first share applies to what the low-rank part leaves of u."""
        return super().mix(views, shares) - shares[:, 0] * views[:, -1]
