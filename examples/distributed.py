"""Train a `Smoother` on several processes with `DistributedDataParallel`.

Each process smooths its own share of the trajectories, and the gradients are averaged. Together
they learn a pendulum's constants, by bringing the smoothed states close to reference states.
A solve never communicates, so the processes are free to take different numbers of iterations.

    torchrun --nproc-per-node 2 -m examples.distributed
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torchsmooth as ts

DT, STEPS = 0.1, 50
TRUTH = {"stiffness": 4.0, "damping": 0.5}


class Pendulum(nn.Module):
    def __init__(self, stiffness, damping):
        super().__init__()
        self.log_constants = nn.Parameter(torch.tensor([stiffness, damping]).log())

    def forward(self, x):
        stiffness, damping = self.log_constants.exp()
        rate = x[1] - DT * (stiffness * x[0].sin() + damping * x[1])
        return torch.stack([x[0] + DT * rate, rate])


def make_model(stiffness, damping):
    return ts.StateSpaceModel(
        Pendulum(stiffness, damping),
        lambda x: x[:1],
        process_noise=[1e-4, 1e-2],
        observation_noise=0.2**2,
        prior_mean=torch.zeros(2),
        prior_cov=0.5,
    )


def train(dataset, epochs):
    """Return the constants (epochs + 1, 2), which are the same in every process."""
    model = make_model(stiffness=2.0, damping=1.5)
    smoother = DistributedDataParallel(ts.Smoother(model))
    sampler = DistributedSampler(dataset)
    loader = DataLoader(dataset, batch_size=16, sampler=sampler)
    optimiser = torch.optim.Adam(smoother.parameters(), lr=0.05, betas=(0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    history = [model.dynamics.log_constants.detach().exp()]
    for epoch in range(epochs):
        sampler.set_epoch(epoch)
        for states, y in loader:
            optimiser.zero_grad()
            # Call the wrapper itself: going round it to `.smooth` would skip the averaging.
            nn.functional.mse_loss(smoother(y), states).backward()
            optimiser.step()
        schedule.step()
        history.append(model.dynamics.log_constants.detach().exp())
    return torch.stack(history)


def report(history, out):
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for ax, (name, truth), values in zip(axes, TRUTH.items(), history.T, strict=True):
        print(f"{name}: started at {values[0]:.3f}, learned {values[-1]:.3f}, truth {truth:.3f}")
        ax.plot(values, ".-", label="learned")
        ax.axhline(truth, color="k", linestyle="--", linewidth=1, label="truth")
        ax.set(title=name.capitalize(), xlabel="epoch")
        ax.locator_params(axis="x", integer=True)
        ax.legend(frameon=False, loc="center right")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "distributed.png", dpi=120)
    plt.close(figure)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trajectories", type=int, default=256, help="over all the processes")
    parser.add_argument("--epochs", type=int, default=15)
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    args = parser.parse_args(argv)
    if not dist.is_torchelastic_launched():
        parser.error("start it with: torchrun --nproc-per-node 2 -m examples.distributed")

    torch.manual_seed(0)  # every process makes the same data, and the sampler shards it
    dataset = TensorDataset(*make_model(**TRUTH).simulate(STEPS, args.trajectories))
    dist.init_process_group("gloo")
    try:
        history = train(dataset, args.epochs)
        if dist.get_rank() == 0:
            print(f"{len(dataset)} trajectories on {dist.get_world_size()} processes")
            report(history, args.out)
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
