"""AdamW, alone or with Muon for the layers that are matrices."""

from typing import Any

import torch
from torch import nn

from beamscore_training.recipe import Optimiser

_NARROWEST = 8  # A layer with fewer outputs or inputs is left to AdamW.


class Steps:
    """Muon makes each update orthogonal, which small networks learn from in fewer steps."""

    def __init__(self, network: nn.Module, options: Optimiser) -> None:
        def suits(p: nn.Parameter) -> bool:
            return options.muon and p.ndim > 1 and min(len(p), p[0].numel()) >= _NARROWEST

        decay, rest = options.weight_decay, [p for p in network.parameters() if not suits(p)]
        # It takes matrices alone, so it gets views of the convolutions' weights.
        self._views = {p: p.detach().flatten(1) for p in network.parameters() if suits(p)}
        self._all: list[torch.optim.Optimizer] = [
            torch.optim.AdamW(rest, betas=(0.9, 0.99), weight_decay=decay, fused=True)
        ]
        if self._views:
            views = list(self._views.values())
            self._all.append(
                torch.optim.Muon(views, weight_decay=decay, adjust_lr_fn="match_rms_adamw")
            )

    def take(self, learning_rate: float) -> None:
        for parameter, view in self._views.items():
            view.grad = None if parameter.grad is None else parameter.grad.flatten(1)
        # Muon works in bfloat16, which is slow on a CPU without oneDNN.
        with torch.backends.mkldnn.flags(enabled=True, allow_tf32=None):
            for optimiser in self._all:
                optimiser.param_groups[0]["lr"] = learning_rate
                optimiser.step()

    def state_dict(self) -> dict[str, Any]:
        first, *others = (optimiser.state_dict() for optimiser in self._all)
        return first | ({"muon": others[0]} if others else {})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for optimiser, own in zip(self._all, (state, state.get("muon", {})), strict=False):
            optimiser.load_state_dict(own)
