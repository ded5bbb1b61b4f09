"""Which process of a distributed run this is."""

import os

import torch.distributed as dist


def current_rank() -> int | None:
    """The global rank, or None outside a distributed run. It never communicates.

    The environment of `torchrun` serves before the process group is made, and in spawned workers.
    """
    if dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1:
        return dist.get_rank()
    rank, size = os.environ.get("RANK", ""), os.environ.get("WORLD_SIZE", "")
    return int(rank) if rank.isdecimal() and size.isdecimal() and int(size) > 1 else None
