"""The network for grids: from magnitudes in angle and delay, and from what the explanations found,
to a prior on the paths, and to how far that prior should be trusted over theirs."""

import torch
from torch import Tensor, nn

from beamscore.method.grid.denoise.context import CONTEXT
from beamscore.method.grid.denoise.features import SIZES
from beamscore.method.grid.denoise.taps import FURTHEST
from beamscore.method.schedule import Schedule
from beamscore_training.networks.base import Network
from beamscore_training.networks.unet import UNet

_PLANES, _HEAD, _LINE, _BEAMS, _GLOBAL = 8, 16, 48, 16, 32


class Corrector(Network):
    """Wide convolutions along delay, one trunk on the streams' mean power, and a head for each.

    The inputs are `denoise.features`, and the step index. The outputs are in units of σ_k². See
    docs/training.md.
    """

    beamspace = "angle-delay"
    scale_free = True
    outputs = ("variance", "shift", "error", "opinion")
    format_version = 3

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        facts = CONTEXT + SIZES + 1
        self.facts = nn.Sequential(nn.Linear(facts, _GLOBAL), nn.ReLU(), nn.Linear(_GLOBAL, _LINE))
        self.enter = nn.Conv2d(16, _LINE, (1, 8), (1, 2), (0, 3))
        self.near, self.far = _Residual(_LINE, 1), _Residual(_LINE, 3)
        self.whole = nn.Conv2d(_LINE, _LINE, 1)
        self.leave = nn.Conv2d(_LINE, _HEAD + 4, 1)
        self.for_all = nn.Conv2d(_LINE, _PLANES + 4, 1)
        self.along_beams = nn.Sequential(
            nn.Conv2d(5, _BEAMS, (3, 1), padding=(1, 0)),
            nn.ReLU(),
            nn.Conv2d(_BEAMS, _BEAMS, (3, 1), padding=(1, 0)),
            nn.ReLU(),
            nn.Conv2d(_BEAMS, _PLANES + 1, 1),
        )
        self.trunk = UNet(_PLANES, _HEAD)
        self.own = nn.Conv2d(4, _HEAD, 3, padding=1)
        self.head = nn.Sequential(
            nn.ReLU(), nn.Conv2d(_HEAD, _HEAD, 1), nn.ReLU(), nn.Conv2d(_HEAD, 3, 1)
        )
        self.judge_own, self.judge_all = nn.Linear(_LINE + 1, _GLOBAL), nn.Linear(facts, _GLOBAL)
        self.verdict = nn.Linear(_GLOBAL, 4)

    def forward(
        self,
        x: Tensor,
        planes: Tensor,
        line: Tensor,
        across: Tensor,
        facts: Tensor,
        slope: Tensor,
        k: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        grids, _, streams, _ = line.shape

        def split(values: Tensor) -> Tensor:
            return torch.unflatten(values, 0, (grids, streams))

        facts = torch.cat([facts, (self.sigma.log()[:, None] / 3).index_select(0, k)], 1)
        line = self.near(self.enter(line) + self.facts(facts)[:, :, None, None])
        line = self.far(line + self.whole(line.relu().mean(3, True))).relu()
        to_head, by_delay, lean = (
            self.leave(line).transpose(1, 2)[:, :, :, None].split([_HEAD, 2, 2], 2)
        )
        to_trunk, moves = self.for_all(line.mean(2, True)).split([_PLANES, 4], 1)
        beams_to_trunk, by_beam = self.along_beams(across).split([_PLANES, 1], 1)
        shared = self.trunk(planes + to_trunk + beams_to_trunk.mean(3, True))

        # PyTorch's convolutions are faster in this layout.
        own = self.own(x.contiguous(memory_format=torch.channels_last) if self.training else x)
        hidden = (split(own) + to_head + shared[:, None]).flatten(0, 1)
        gains, error = torch.split(split(self.head(hidden)), [2, 1], 2)
        gains = gains + by_delay + by_beam.permute(0, 3, 1, 2)[..., None]
        # At first the variance is a multiple of the windowed power, whose level x holds.
        variance = (3 * gains - 1.5 + split(x[:, 2:]) * (2.5 + lean)).clamp(-10, 24).exp()
        error = 4 * (3 * error - 3).sigmoid().sum((2, 3, 4)) + 1e-4  # onnxruntime's may be zero.

        pull, push = moves[:, :, 0].transpose(1, 2).chunk(2, 2)
        shift = FURTHEST * ((pull.flatten(1) + 0.35) * slope + push.flatten(1) / 2).tanh()
        expected = (error.detach()[..., None] * facts[:, None, CONTEXT : CONTEXT + 1] ** 2).log()
        judged = self.judge_own(torch.cat([line.mean(3).transpose(1, 2), expected / 3], 2))
        opinion = self.verdict((judged + self.judge_all(facts)[:, None]).relu())
        opinion = opinion * opinion.new_tensor([5, 1, 1, 0.5])
        return variance.permute(0, 3, 1, 4, 2).flatten(3), shift, error, opinion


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
