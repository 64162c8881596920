"""The error of the answer that a network's prior and its opinion of that prior lead to."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from beamscore.method.grid.denoise import solver
from beamscore.method.grid.denoise.correct import CLOSEST
from beamscore.method.ndarrays import Complex
from beamscore.runtime import format_2
from beamscore_training.grids.examples import Example

_ERROR_WEIGHT = 0.05
_ALONE = (
    0.1  # The weight of the network's own answer, which must go on learning where it is behind.
)
_LUCK = 0.5  # Of the expected error. Keeps the logarithm from chasing tiny errors of tiny grids.


def loss(network: nn.Module, example: Example, sigma: Tensor, device: torch.device) -> Tensor:
    """The logarithm of each port's squared error, so that every SNR and every user counts alike.

    The error that is expected of the answer is fitted too. `sigma` is the schedule's.
    """
    beams = example.beams
    variance, own_error, opinion = _outputs(network, example, sigma, device)
    streams, synthesis, truth, explained, expected, reach = map(
        torch.from_numpy, (beams.streams, *example[3:8])
    )
    times = solver.product(example.kernel, beams.delays)
    mean = _PosteriorMean.apply(variance, times, beams.b)  # type: ignore[no-untyped-call]
    alone = streams[:, None] @ mean @ synthesis[:, None]
    antennas, count = truth.shape[1:3]

    # As `denoise.correct` does.
    apart = _power(alone.detach() - explained).sum(1) / (antennas * expected)
    odds, doubt = (opinion[:, ::2] + opinion[:, 1::2] * (apart + CLOSEST).log()[:, None]).unbind(1)
    trust = odds.sigmoid()[:, None]
    answer = torch.lerp(explained, alone, trust[..., None, None].to(alone.dtype))
    theirs = doubt.tanh().exp() * expected * (antennas / count)
    ours = (streams.abs().square() @ own_error[..., None])[..., 0]
    predicted = torch.lerp(theirs[:, None], ours, trust.detach().square())

    error, error_alone, predicted, ours = (
        (values.view(reach.shape) * reach).sum(2)
        for values in (_power(answer - truth), _power(alone - truth), predicted, ours)
    )
    luck = _LUCK * (expected[:, None] * antennas / reach.shape[1]).clamp(max=8) + 0.2
    total = (error + luck).log() + _ALONE * (error_alone + luck).log()
    total += _ERROR_WEIGHT * (_miss(predicted, error) + _ALONE * _miss(ours, error_alone))
    return total.mean() * example.share


def _outputs(
    network: nn.Module, example: Example, sigma: Tensor, device: torch.device
) -> list[Tensor]:
    beams, k = example.beams, torch.from_numpy(example.k)
    x = torch.from_numpy(beams.views) * sigma[k].view(-1, 1, 1, 1, 1, 1)
    x, k, lag, context = (
        each.to(device) for each in (x, k, *map(torch.from_numpy, (beams.lags, beams.context)))
    )
    if "opinion" in getattr(network, "module", network).outputs:  # type: ignore[operator]
        return [output.cpu() for output in network(x, k, lag, context)]
    each = [network(x[i], k[i : i + 1], lag[i, :2]) for i in range(len(x))]
    opinion = torch.from_numpy(format_2.opinion(beams.context))
    return [*(torch.stack(outputs).cpu() for outputs in zip(*each, strict=True)), opinion]


def _power(values: Tensor) -> Tensor:
    """[grids, streams], summed over the beams."""
    return torch.view_as_real(values).square().sum((1, 3, 4)) / values.shape[3]


def _miss(predicted: Tensor, error: Tensor) -> Tensor:
    """Least at the mean error, but for the rare grid whose error would pull it up for all."""
    ratio = (error.detach() + 0.05) / (predicted + 0.05)
    return torch.where(ratio < 4, ratio, 4 + 4 * (ratio / 4).log()) - ratio.log()


class _PosteriorMean(torch.autograd.Function):
    """The service's own solver. Its gradient is a second solve, with the same matrix."""

    @staticmethod
    def forward(context: Any, variance: Tensor, times: solver.Product, b: Complex) -> Tensor:
        prior = variance.detach().numpy()
        mean = solver.solve(times, prior, b)
        context.saved = times, prior, mean
        return torch.from_numpy(mean)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        times, prior, mean = context.saved
        pull, axes = gradient.resolve_conj().numpy(), (1, 2, 3)
        # At the size of the error itself, so that the solver's tolerance means the same.
        energy = np.sum(np.abs(pull) ** 2, axes, keepdims=True)
        size = np.sqrt(energy / np.sum(1 / (1 / prior + 2), axes, keepdims=True) / 4) + 1e-20
        adjoint = solver.solve(times, prior, pull / size) * size
        return torch.from_numpy((adjoint.conj() / prior * (mean / prior)).real.copy()), None, None
