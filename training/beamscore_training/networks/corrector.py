"""The network for grids: from magnitudes in angle and delay, and from what the explanations found,
to each bin's prior variance, and to how far that prior should be trusted over theirs."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from beamscore.method.grid.denoise.context import CONTEXT
from beamscore.method.schedule import Schedule
from beamscore_training.networks.base import Network
from beamscore_training.networks.unet import UNet

_FINE, _HEAD, _LINE, _BEAMS, _GLOBAL = 8, 16, 48, 16, 32
_SIZES = 4


class Corrector(Network):
    """Wide convolutions along delay, one trunk on the streams' mean power, and a head for each.

    x is [grids, streams, 2, eigenvectors, angles, delays]: the spectrum's magnitude, plain and
    under a Hann window, over noise of deviation σ_k. The outputs are in units of σ_k². See
    docs/training.md for the other tensors.

    Delays come twice oversampled and in an even number, so the planes have a pixel for each pair.
    """

    beamspace = "angle-delay"
    scale_free = True
    outputs = ("variance", "error", "opinion")
    format_version = 3

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        facts = CONTEXT + _SIZES + 1
        self.facts = nn.Sequential(nn.Linear(facts, _GLOBAL), nn.ReLU(), nn.Linear(_GLOBAL, _LINE))
        self.enter = nn.Conv2d(12, _LINE, (1, 8), (1, 2), (0, 3))
        self.near, self.far = _Residual(_LINE, 1), _Residual(_LINE, 3)
        self.whole = nn.Conv2d(_LINE, _LINE, 1)
        self.leave = nn.Conv2d(_LINE, _HEAD + 4, 1)
        self.along_beams = nn.Sequential(
            nn.Conv2d(5, _BEAMS, (3, 1), padding=(1, 0)),
            nn.ReLU(),
            nn.Conv2d(_BEAMS, _BEAMS, (3, 1), padding=(1, 0)),
            nn.ReLU(),
            nn.Conv2d(_BEAMS, 2, 1),
        )
        self.trunk = UNet(8, _HEAD)
        self.own = nn.Conv2d(2, _HEAD, (3, 4), (1, 2), (1, 1))
        self.head = nn.Sequential(
            nn.ReLU(), nn.Conv2d(_HEAD, _FINE, 1), nn.ReLU(), nn.Conv2d(_FINE, 3, 1)
        )
        self.judge = nn.Sequential(
            nn.Linear(facts + _LINE + 1, _GLOBAL), nn.ReLU(), nn.Linear(_GLOBAL, 4)
        )

    def forward(
        self, x: Tensor, k: Tensor, lag: Tensor, context: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        sigma = self.sigma.index_select(0, k)[:, None]
        power = (x * x * sigma[..., None, None, None, None] ** -2).flatten(3, 4)
        grids, streams, _, beams, delays = power.shape
        sizes = [torch.full((1,), n, device=x.device) for n in (beams, streams, delays, x.shape[4])]
        few = torch.cat(sizes).float().rsqrt()
        facts = torch.cat([context, few.expand(grids, -1), sigma.log() / 3], 1)
        by_delay, by_beam = power.mean(3, True), power[:, :, 1:].mean(4, True)

        def each(values: Tensor) -> Tensor:
            """For every stream, along the convolutions' first axis."""
            return values.expand(-1, streams, -1, -1, -1).flatten(0, 1)

        def split(values: Tensor) -> Tensor:
            return torch.unflatten(values, 0, (grids, streams))

        place = functional.softsign(lag[:, :2] * lag.new_tensor([[1 / 12], [40]])) * 1.5
        known = torch.cat([place, _level(lag[:, 2:])], 1)[:, None, :, None]
        deviation = few[0] * torch.cat([few.new_ones(2), few[1:2], few[1:2]])[:, None, None]
        line = torch.cat([_describe(by_delay, deviation), each(known)], 1)
        line = self.enter(torch.cat([line, line[:, 1:2] - line[:, :1]], 1))
        line = self.near(line + each(self.facts(facts)[:, None, :, None, None]))
        line = self.far(line + self.whole(line.relu().mean(3, True))).relu()
        to_head, to_trunk, delay_bias = self.leave(line).split([_HEAD, 2, 2], 1)
        across = _describe(by_beam, few[2])
        across = self.along_beams(torch.cat([across, few[2].expand_as(across[:, :1])], 1))
        beams_to_trunk, beam_bias = across.split(1, 1)

        # The trunk sees the streams alike and by their strength, and the eigenvectors together.
        power = power.flatten(0, 1)
        pairs = split(functional.avg_pool2d(power, (1, 2)))
        share = (by_beam.mean(3, True) - 0.9).relu() + 0.01
        strong = (pairs[:, :, 1:] * (share / share.sum(1, True))).sum(1)
        panel = strong.view(grids, x.shape[3], x.shape[4], -1)
        together = panel.mean(1, True).expand_as(panel).reshape(strong.shape)
        planes = _level(torch.cat([pairs.mean(1), strong, together], 1))
        lines = split(to_trunk).mean(1), split(beams_to_trunk).mean(1), few[1].view(1, 1, 1, 1)
        shared = self.trunk(
            torch.cat([planes, *(f.expand(grids, -1, *planes.shape[2:]) for f in lines)], 1)
        )

        own = _level(power)
        if self.training:  # PyTorch's convolutions are faster in this layout.
            own = own.contiguous(memory_format=torch.channels_last)
        hidden = (split(self.own(own) + to_head) + shared[:, None]).flatten(0, 1)
        gains, error = self.head(hidden).split([2, 1], 1)
        gains = (3 * (gains + delay_bias + beam_bias) - 2).clamp(-10, 5).exp()
        variance = split(gains.permute(0, 2, 3, 1).flatten(2) * (power[:, 1] + 1))
        error = split(4 * (3 * error - 3).sigmoid().sum((1, 2, 3)))
        expected = (error.detach().mean(1, True) * few[0] ** 2).log() / 3
        opinion = self.judge(torch.cat([facts, split(line).mean((1, 3, 4)), expected], 1))
        return variance.transpose(1, 2), error, opinion * opinion.new_tensor([5, 1, 1, 0.5])


class _Residual(nn.Module):
    """Convolutions along delay, which cost little and so can be wide."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(
            width, width, (1, 5), padding=(0, 2 * dilation), dilation=(1, dilation)
        )
        self.second = nn.Conv2d(width, width, 1)

    def forward(self, line: Tensor) -> Tensor:
        out: Tensor = line + self.second(self.first(line.relu()).relu())
        return out


def _describe(power: Tensor, deviation: Tensor) -> Tensor:
    """A mean power of each stream and of all, as a level and as an excess over the noise."""
    both = torch.cat([power, power.mean(1, True).expand_as(power)], 2).flatten(0, 1)
    return torch.cat([_level(both), functional.softsign((both - 1) / (3 * deviation)) * 2], 1)


def _level(power: Tensor) -> Tensor:
    return (power + 0.3).log() * 0.4
