"""The network for grids: from the power in angle and delay, and from what the explanations found,
to a prior on the paths, and to how far that prior should be trusted over theirs."""

import torch
from torch import Tensor, nn

from beamscore.method.grid.denoise.features import FACTS, Features
from beamscore.method.grid.denoise.taps import FURTHEST
from beamscore.method.schedule import Schedule
from beamscore_training.networks.base import Network

_FEW, _HEAD, _LINE = 8, 16, 32  # Channels. onnxruntime computes 8 or 16 at once.


class Corrector(Network):
    """Wide convolutions along delay, one trunk on the streams' mean power, and a head for each.

    The inputs are `denoise.features`, and each stream's step index. The outputs are
    `denoise.prior.Logits`. See docs/training.md.
    """

    beamspace = "angle-delay"
    scale_free = True
    outputs = ("by_pixel", "by_delay", "by_beam", "by_stream")
    format_version = 3

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule)
        self.facts = _pointwise(FACTS + 1, _LINE, _LINE)
        self.enter = nn.Conv2d(16, _LINE, (1, 8), (1, 2), (0, 3))
        self.near, self.far = _Residual(_HEAD, 1), _Residual(_LINE, 3)
        self.whole = nn.Conv2d(_LINE, _LINE, 1)
        self.leave = nn.Conv2d(_LINE, _HEAD + 2 * _FEW, 1)
        self.along_beams = nn.Sequential(
            *(nn.Conv2d(5, _HEAD, (3, 1), padding=(1, 0)), nn.ReLU()),
            *(nn.Conv2d(_HEAD, _FEW, (3, 1), padding=(1, 0)), nn.ReLU()),
            nn.Conv2d(_FEW, _FEW + 1, 1),
        )
        self.fine = nn.Conv2d(_FEW, _FEW, 3, padding=1)
        self.coarse = nn.Sequential(
            *(nn.Conv2d(_FEW, _FEW, 4, 2, 1), nn.ReLU()),
            *(nn.Conv2d(_FEW, _FEW, 3, padding=1), nn.ReLU()),
            *(nn.Conv2d(_FEW, _FEW, 3, padding=1), nn.ReLU()),
            *(nn.Conv2d(_FEW, _FEW, 1), nn.Upsample(scale_factor=2)),
        )
        self.share = nn.Conv2d(_FEW, _HEAD, 1)
        self.own = nn.Conv2d(4, _HEAD, 3, padding=1)
        self.head = _pointwise(_HEAD, _FEW, 3)
        self.judge = _pointwise(_LINE + FACTS + 1, _LINE, 6)

    def forward(
        self, x: Tensor, planes: Tensor, line: Tensor, across: Tensor, facts: Tensor, k: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        level = (self.sigma.log() / 3).view(-1, 1, 1, 1).index_select(0, k)
        facts = torch.cat([facts, level], 1)
        line = self.near(self.enter(line) + self.facts(facts))
        line = self.far(line + self.whole(line.relu().mean((2, 3), True))).relu()
        by_grid = self.leave(line).unflatten(0, (across.shape[0], across.shape[3]))
        to_head, to_trunk, by_delay = by_grid.split([_HEAD, _FEW, _FEW], 2)
        beams_to_trunk, by_beam = self.along_beams(across).split([_FEW, 1], 1)
        planes = planes + (to_trunk.mean(1) + beams_to_trunk.mean(3, True))
        if self.training:  # PyTorch's convolutions are faster in this layout.
            x, planes = (a.contiguous(memory_format=torch.channels_last) for a in (x, planes))
        shared = self.share((self.fine(planes) + self.coarse(planes)).relu())
        hidden = self.own(x) + (to_head + shared[:, None]).reshape(x.shape[0], _HEAD, *x.shape[2:])
        by_stream = self.judge(torch.cat([line.mean((2, 3), True), facts], 1))
        return self.head(hidden.relu()), by_delay, by_beam, by_stream


def prior(logits: list[Tensor], given: Features, beams: int) -> list[Tensor]:
    """As `denoise.prior.prior_of` does, with a gradient."""
    x, slope = torch.from_numpy(given.x), torch.from_numpy(given.slope)
    (grids, delays), pairs = slope.shape, slope.shape[1] // 2
    pixels, levels = (
        torch.unflatten(a, 0, (grids, -1))[..., :beams, :pairs] for a in (logits[0], x)
    )
    by_delay, lean, pull, push = logits[1][..., :pairs].chunk(4, 2)
    gains = pixels[:, :, :2] + by_delay + logits[2][:, :, :beams].permute(0, 3, 1, 2)[..., None]
    variance = (3 * gains - 1.5 + levels[:, :, 2:] * (2.5 + lean)).clamp(-10, 24).exp()
    error = 4 * (3 * pixels[:, :, 2] - 3).sigmoid().sum((2, 3)) + 1e-4
    pull, push = (move.mean(1)[:, :, 0].mT.reshape(grids, delays) for move in (pull, push))
    shift = FURTHEST * ((pull + 0.35) * slope + push / 2).tanh()
    odds, doubt = logits[3].view(grids, -1, 2, 3).unbind(2)
    size = (error.detach() / beams).log() / 3
    opinion = (
        *(5 * (odds[..., 0] + odds[..., 2] * size), odds[..., 1]),
        *(doubt[..., 0] + doubt[..., 2] * size, doubt[..., 1] / 2),
    )
    return [variance.permute(0, 3, 1, 4, 2).flatten(3), shift, error, torch.stack(opinion, 2)]


def _pointwise(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Conv2d(inputs, hidden, 1), nn.ReLU(), nn.Conv2d(hidden, outputs, 1))


class _Residual(nn.Module):
    """Convolutions along delay, which cost little and so can be wide."""

    def __init__(self, inner: int, dilation: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(
            _LINE, inner, (1, 5), padding=(0, 2 * dilation), dilation=(1, dilation)
        )
        self.second = nn.Conv2d(inner, _LINE, 1)

    def forward(self, line: Tensor) -> Tensor:
        out: Tensor = line + self.second(self.first(line.relu()).relu())
        return out
