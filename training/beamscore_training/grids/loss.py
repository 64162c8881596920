"""The error of the answer that a network's prior and its opinion of that prior lead to."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from beamscore.method.grid.denoise import solver, taps
from beamscore.method.grid.denoise.blend import CLOSEST
from beamscore.method.grid.denoise.features import features
from beamscore.method.ndarrays import Array
from beamscore.runtime import format_2
from beamscore_training.grids.examples import Example
from beamscore_training.networks import corrector

_ERROR_WEIGHT = 0.05
_ALONE = 0.1  # The weight of the network's own answer, which must learn even where it is behind.
_LUCK = 0.5  # Of the expected error. Keeps the logarithm from chasing tiny errors of tiny grids.
_SLOPES = np.polynomial.polynomial.polyder(taps.POLYNOMIALS).astype(np.float32)


def loss(network: nn.Module, example: Example, sigma: Tensor, device: torch.device) -> Tensor:
    """The logarithm of each port's squared error, so that every SNR and every user counts alike.

    The error that is expected of the answer is fitted too. `sigma` is the schedule's.
    """
    beams = example.beams
    variance, shift, own_error, opinion = _outputs(network, example, sigma, device)
    streams, synthesis, truth, explained, expected, reach = map(
        torch.from_numpy, (beams.streams, *example[3:8])
    )
    mean = _PosteriorMean.apply(variance, shift, example)  # type: ignore[no-untyped-call]
    alone = streams[:, None] @ mean @ synthesis[:, None]
    antennas, count = truth.shape[1:3]

    # As `weigh_correction` does.
    mixing, each = streams.abs().square(), expected[:, None] * (antennas / count)
    apart, opinion = (_power(alone.detach() - explained) / each + CLOSEST).log(), mixing @ opinion
    odds, doubt = (opinion[..., ::2] + opinion[..., 1::2] * apart[..., None]).unbind(2)
    trust = odds.sigmoid()
    answer = torch.lerp(explained, alone, trust[:, None, :, None].to(alone.dtype))
    ours = (mixing @ own_error[..., None])[..., 0]
    predicted = torch.lerp(doubt.tanh().exp() * each, ours, trust.detach().square())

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
    views = example.beams.views

    def run(*inputs: Array) -> list[Tensor]:
        return [each.cpu() for each in network(*(torch.from_numpy(a).to(device) for a in inputs))]

    if isinstance(getattr(network, "module", network), corrector.Corrector):
        given = features(views)
        return corrector.prior(run(*given.inputs(example.k).values()), given, views.power.shape[3])
    each = [run(*inputs.values()) for inputs in format_2.inputs(views, example.k, sigma.numpy())]
    variance, error = map(torch.stack, zip(*each, strict=True))
    shift = torch.zeros(views.lags[:, 0].shape)
    return [variance, shift, error, torch.from_numpy(format_2.opinion(views))]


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
    def forward(context: Any, variance: Tensor, shift: Tensor, example: Example) -> Tensor:
        beams, rows = example.beams, (len(shift), -1, shift.shape[1])
        prior = np.ascontiguousarray(variance.detach().numpy()).reshape(rows)
        at, b = np.ascontiguousarray(shift.detach().numpy()), beams.b.reshape(rows)
        solve = partial(solver.solve, example.kernel, beams.delays, at, prior)
        paths, amounts, mean, _ = solve(b)
        context.saved = example, solve, prior, at, paths, b, amounts, mean
        return torch.from_numpy(mean.reshape(beams.b.shape))

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        example, solve, prior, at, paths, b, amounts, mean = context.saved
        pull, delays = (
            gradient.resolve_conj().contiguous().numpy().reshape(b.shape),
            example.beams.delays,
        )
        # At the size of the error itself, so that the solver's tolerance means the same.
        energy = np.sum(np.abs(pull) ** 2, (1, 2), keepdims=True)
        size = np.sqrt(energy / np.sum(1 / (1 / prior + 2), (1, 2), keepdims=True) / 4) + 1e-20
        adjoint = solve(pull / size).amounts * size
        by_variance = (adjoint.conj() / prior * (amounts / prior)).real.reshape(gradient.shape)

        times, slopes = solver.product(example.kernel, delays), taps.taps_of(_SLOPES, at, delays)
        by_shift = amounts.conj() * taps.gather_paths(
            slopes, pull - times(taps.spread(paths, adjoint))
        )
        by_shift += adjoint.conj() * taps.gather_paths(slopes, b - times(mean))
        return torch.from_numpy(by_variance.copy()), torch.from_numpy(by_shift.real.sum(1)), None
