"""The networks. A new one is one module, one line here, and its name in `recipe.NetworkName`."""

from beamscore.errors import InputError
from beamscore_training.checkpoint import Weights
from beamscore_training.networks.base import Network
from beamscore_training.networks.corrector import Corrector
from beamscore_training.networks.default import Default, Robust
from beamscore_training.networks.paper import Paper
from beamscore_training.networks.wideband import Wideband
from beamscore_training.recipe import Recipe
from beamscore_training.warm_start import read_weights

NETWORKS: dict[str, type[Network]] = {
    "corrector": Corrector,
    "default": Default,
    "paper": Paper,
    "robust": Robust,
    "wideband": Wideband,
}


def build(recipe: Recipe, weights: Weights | None = None) -> Network:
    """The recipe's network with `weights`, or else as its training begins."""
    network = NETWORKS[recipe.network](recipe.schedule)
    if weights is not None:
        network.load_state_dict(weights)
    elif recipe.start_from is not None:
        info, weights = read_weights(recipe.start_from)
        if info.network != recipe.network:
            raise InputError(
                f"{recipe.start_from} is a {info.network} network, and cannot start a "
                f"{recipe.network} one; leave out --network"
            )
        network.load_state_dict(weights)
        if info.schedule != recipe.schedule:
            network.reschedule(info.schedule)
    return network
