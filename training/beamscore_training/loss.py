"""Denoising score matching on ε, as in the paper's Algorithm 1."""

from torch import Tensor, nn

from beamscore_training.batches import Batch

_ERROR_WEIGHT = 0.02  # Small, so that predicting the error takes little from making it small.


def loss(network: nn.Module, batch: Batch, emphasis: float) -> Tensor:
    """E[(1 + c·σ^1.24)·|ε̂ − ε|²]. The paper has c = 0, which neglects low SNR.

    A network's second output, its own mean of |ε̂ − ε|², is fitted by a Gamma deviance.
    """
    eps, *predicted = network(batch.x, batch.k)
    error = (eps - batch.eps).square().sum(1).mean((1, 2))
    total: Tensor = (1 + emphasis * batch.sigma**1.24) * error
    if predicted:
        ratio = (error.detach() + 1e-3) / (predicted[0] + 1e-3)
        total = total + _ERROR_WEIGHT * (ratio - 1 - ratio.log())
    return total.mean()
