"""Smooth a file of trajectories that no single device can hold.

Each process reads its own shard of a NumPy file, a batch at a time, smooths it on its own GPU (or
on the CPU), and writes into one shared output file. Only the count of finished trajectories is
communicated. On several machines the files must lie on a shared disk with coherent writes.

    torchrun --nproc-per-node 2 -m examples.sharded
"""

import argparse
import os
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from numpy.lib.format import open_memmap
from tqdm import tqdm

import torchsmooth as ts

from .distributed import TRUTH, make_model


def simulate(model, file: Path, count: int, steps: int, batch: int) -> None:
    """Stands in for a recording: measurements (count, steps, 1), written a batch at a time."""
    y, generator = open_memmap(file, "w+", np.float32, (count, steps, 1)), torch.Generator()
    for begin in range(0, count, batch):
        part = y[begin : begin + batch]
        part[:] = model.simulate(steps, len(part), generator=generator)[1].numpy()
    y.flush()


@torch.no_grad()
def smooth_shard(model, source: Path, target: Path, batch: int, device: torch.device) -> int:
    """Fill this process's rows of `target`, and return how many of all trajectories failed."""
    y, means = np.load(source, mmap_mode="r"), np.load(target, mmap_mode="r+")
    shard = -(-len(y) // dist.get_world_size())
    first, failed = dist.get_rank() * shard, 0
    with tqdm(total=len(y), unit="trajectories", disable=dist.get_rank() > 0) as bar:
        for begin in range(first, first + shard, batch):  # as often in every process
            items = slice(begin, min(begin + batch, first + shard))
            result = ts.smooth(model, torch.tensor(y[items], device=device), on_failure="ignore")
            # What is no estimate must not look like one.
            mean = torch.where(result.converged[:, None, None], result.mean, torch.nan)
            means[items] = mean.cpu().numpy()
            counts = torch.tensor([len(mean), int((~result.converged).sum())])
            dist.all_reduce(counts)
            bar.update(int(counts[0]))
            failed += int(counts[1])
    means.flush()
    return failed


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help=".npy of (count, T, 1); default: simulate one")
    parser.add_argument("--trajectories", type=int, default=20_000, help="to simulate")
    parser.add_argument("--steps", type=int, default=200, help="to simulate")
    parser.add_argument("--batch", type=int, default=2048, help="trajectories on a device at once")
    parser.add_argument("--out", type=Path, default="out", help="folder for means.npy")
    args = parser.parse_args(argv)
    if not dist.is_torchelastic_launched():
        parser.error("start it with: torchrun --nproc-per-node 2 -m examples.sharded")

    has_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if has_gpus else "cpu")
    model = make_model(**TRUTH).requires_grad_(False)
    source, target = args.data or args.out / "measurements.npy", args.out / "unfinished.npy"
    dist.init_process_group("gloo")
    try:
        if dist.get_rank() == 0:
            args.out.mkdir(parents=True, exist_ok=True)
            if args.data is None:
                simulate(model, source, args.trajectories, args.steps, args.batch)
            y = np.load(source, mmap_mode="r")
            if y.ndim != 3 or y.shape[2] != 1:
                parser.error(f"--data: expected shape (count, T, 1), got {y.shape}")
            dtype = np.float32 if y.dtype == np.float32 else np.float64
            open_memmap(target, "w+", dtype, (*y.shape[:2], 2)).flush()
        dist.barrier()
        failed = smooth_shard(model.to(device), source, target, args.batch, device)
        dist.barrier()
        if dist.get_rank() == 0:
            target = target.replace(args.out / "means.npy")  # an earlier one lasts until now
            processes = f"{dist.get_world_size()} processes ({device.type})"
            print(f"{len(y)} trajectories on {processes}, {failed} failed; wrote {target}")
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
