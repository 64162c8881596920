"""What training and export need to know of any network."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from beamscore.method.schedule import Schedule
from beamscore.runtime.model_info import Beamspace


class Network(nn.Module):
    """Maps x [batch, 2, n_rx, n_tx] and k [batch] to the tensors that `outputs` names."""

    beamspace: ClassVar[Beamspace]
    scale_free: ClassVar[bool]
    outputs: ClassVar[tuple[str, ...]]
    format_version: ClassVar[int] = 1  # The oldest that holds it, so older services take it.
    sigma: Tensor

    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self.register_buffer("sigma", torch.tensor(schedule.sigmas(), dtype=torch.float32), False)

    def reschedule(self, old: Schedule) -> None:
        """Adapt weights that were trained on the `old` schedule to this network's own."""
