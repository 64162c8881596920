"""Where training runs: one process on one device, or several that torchrun has started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import nn

from beamscore.errors import InputError


@dataclass(frozen=True)
class Processes:
    """This process's place among those that train together."""

    device: torch.device
    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        """Whether this is the one process that prints and writes."""
        return self.rank == 0

    def share(self, network: nn.Module) -> nn.Module:
        """`network`, with its gradients averaged over the processes."""
        if self.count == 1:
            return network
        return nn.parallel.DistributedDataParallel(network)

    def agree(self, value: float) -> float:
        """The leader's `value`, so that rounding cannot make the processes part ways."""
        tensor = torch.tensor(value, dtype=torch.float64, device=self.device)
        if self.count > 1:
            dist.broadcast(tensor, 0)
        return tensor.item()

    @contextmanager
    def leader_first(self) -> Iterator[None]:
        """Hold the others back until the leader has run the block, and so filled any cache."""
        if not self.leads:
            dist.barrier()
        yield
        if self.leads and self.count > 1:
            dist.barrier()


@contextmanager
def join(device: str) -> Iterator[Processes]:
    """Take this process's place, on `auto`, `cpu` or `cuda`."""
    if device == "cuda" and not torch.cuda.is_available():
        raise InputError("PyTorch finds no CUDA device; install its CUDA build or use --device cpu")
    chosen = torch.device("cpu")
    if device != "cpu" and torch.cuda.is_available():
        chosen = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(chosen)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Processes(chosen)
        return
    dist.init_process_group("nccl" if chosen.type == "cuda" else "gloo")
    try:
        yield Processes(chosen, dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()
