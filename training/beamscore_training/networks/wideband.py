"""The network of format 2's models for grids, which `corrector` succeeds."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from beamscore.method.schedule import Schedule
from beamscore_training.networks.base import Network
from beamscore_training.networks.unet import UNet

_FINE, _LINE = 8, 32


class Wideband(Network):
    """One trunk on the streams' mean power, and a light head for each stream.

    x is [streams, 2, eigenvectors, angles, delays]: the matched filter's magnitude, plain and under
    a Hann window, over noise of deviation σ_k. `lag` [2, delays] says how far each delay is from
    the strongest. The outputs are in units of σ_k²: the variances
    [beams, streams, delays], and each stream's expected squared error.

    Delays come twice oversampled and in an even number, so the planes have a pixel for each pair.
    """

    beamspace = "angle-delay"
    scale_free = True
    outputs = ("variance", "error")
    format_version = 2

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self.along_delay = _Line(_by_pairs(16, _LINE, 1, 8), (1, 5), _FINE + 4)
        self.along_beams = _Line(nn.Conv2d(10, _LINE, (3, 1), padding=(1, 0)), (3, 1), 2)
        self.trunk = UNet(8, _FINE)
        self.own = _by_pairs(2, _FINE, 3, 4)
        self.head = nn.Sequential(
            nn.ReLU(), nn.Conv2d(_FINE, _FINE, 1), nn.ReLU(), nn.Conv2d(_FINE, 3, 1)
        )

    def forward(self, x: Tensor, k: Tensor, lag: Tensor) -> tuple[Tensor, Tensor]:
        sigma = self.sigma.index_select(0, k)
        power = (x * x * sigma**-2).flatten(2, 3)
        streams, _, beams, delays = power.shape
        by_delay, by_beam = power.mean(2, True), power.mean(3, True)[:, 1:]
        whole = by_beam.mean(2, True)
        sizes = [torch.full((1,), n, device=x.device) for n in (beams, streams, delays, x.shape[3])]
        few = torch.cat(sizes).float().rsqrt().view(1, 4, 1, 1)
        context = torch.cat([few, sigma.log().view(1, 1, 1, 1) / 3], 1)
        context = torch.cat([context.expand(streams, -1, -1, -1), _level(whole)], 1)

        deviation = torch.cat([few[:, :1], few[:, :1] * few[:, 1:2]], 1)[:, [0, 0, 1, 1]]
        place = functional.softsign(lag * lag.new_tensor([[1 / 12], [40]])) * 1.5
        place = place[None, :, None].expand(streams, -1, -1, -1)
        by_delay = self.along_delay(torch.cat([_describe(by_delay, deviation, context), place], 1))
        to_head, to_trunk, delay_bias = by_delay.split([_FINE, 2, 2], 1)
        by_beam = self.along_beams(_describe(by_beam, few[:, 2:3], context))
        beams_to_trunk, beam_bias = by_beam.split(1, 1)

        # The trunk sees the streams alike and by their strength, and the eigenvectors together.
        pairs = functional.avg_pool2d(power, (1, 2))
        share = (whole - 0.9).relu() + 0.01
        strong = (pairs[:, 1:] * (share / share.sum())).sum(0, True)
        panel = strong.view(1, x.shape[2], x.shape[3], -1)
        together = panel.mean(1, True).expand_as(panel).reshape(strong.shape)
        lines = to_trunk.mean(0, True), beams_to_trunk.mean(0, True), few[:, 1:2]
        planes = _level(torch.cat([pairs.mean(0, True), strong, together], 1))
        shared = self.trunk(
            torch.cat([planes, *(f.expand(-1, -1, *planes.shape[2:]) for f in lines)], 1)
        )

        own = _level(power)
        if self.training:  # PyTorch's convolutions are faster in this layout.
            own = own.contiguous(memory_format=torch.channels_last)
        gains, error = self.head(self.own(own) + shared + to_head).split([2, 1], 1)
        gains = (3 * (gains + delay_bias + beam_bias) - 2).clamp(-9, 5).exp()
        variance = gains.permute(0, 2, 3, 1).flatten(2) * (power[:, 1] + 1)
        return variance.transpose(0, 1), 4 * (3 * error - 3).sigmoid().sum((1, 2, 3))


class _Line(nn.Module):
    """Convolutions along one axis, which cost little and so can be wide."""

    def __init__(self, first: nn.Conv2d, size: tuple[int, int], outputs: int) -> None:
        super().__init__()
        self.first, reach = first, (1, 3) if size[1] > 1 else (1, 1)
        self.second = nn.Conv2d(_LINE, _LINE, size, padding=(size[0] // 2, size[1] // 2))
        self.third = nn.Conv2d(
            _LINE, _LINE, reach, padding=(0, 4 * (reach[1] // 2)), dilation=(1, 4)
        )
        self.last = nn.Conv2d(_LINE, outputs, 1)

    def forward(self, features: Tensor) -> Tensor:
        first = self.first(features).relu()
        out: Tensor = self.last((self.third(self.second(first).relu()) + first).relu())
        return out


def _by_pairs(inputs: int, outputs: int, beams: int, delays: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, (beams, delays), (1, 2), (beams // 2, delays // 2 - 1))


def _describe(power: Tensor, deviation: Tensor, context: Tensor) -> Tensor:
    """A mean power of each stream and of all, as a level and as an excess over the noise."""
    both = torch.cat([power, power.mean(0, True).expand_as(power)], 1)
    excess = functional.softsign((both - 1) / (3 * deviation)) * 2
    return torch.cat([_level(both), excess, context.expand(-1, -1, *power.shape[2:])], 1)


def _level(power: Tensor) -> Tensor:
    return (power + 0.3).log() * 0.4
