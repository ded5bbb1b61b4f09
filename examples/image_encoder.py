"""An image encoder learns a position and its variance through `Smoother`, under Lightning.

A red disc wanders among discs of other colours and passes behind a bar. Three trackers learn from
the same clips of unequal length, with the same loss on the true positions: the encoder alone, the
encoder with a bidirectional GRU, and the encoder with a smoother. They have about the same number
of parameters. Nothing tells the encoder what its variance should be, or which frames are occluded,
and the smoother's constant velocity is not the law that moves the disc.

Each tracker's default arguments were chosen on the validation set, for the default ten epochs.

    python -m examples.image_encoder
    python -m examples.image_encoder --validate --seeds 1  # without the held-out set
"""

import argparse
import logging
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence, pad_sequence
from torch.utils.data import DataLoader

import torchsmooth as ts

SIZE, RADIUS, BAR = 24, 2.0, 5.0  # a frame's side, a disc's radius and the bar's width, in pixels
SHORTEST, LONGEST, DISTRACTORS = 16, 48, 3
TRAINING_SEED, VALIDATION_SEED, HELD_OUT_SEED = 100, 101, 102


class Clip(NamedTuple):
    """One clip, or with a leading axis a padded batch of them."""

    frames: Tensor  # (T, 3, SIZE, SIZE)
    position: Tensor  # (T, 2): x and y, from -1 to 1 across the frame
    occluded: Tensor  # (T,): is more than half of the disc covered?
    length: Tensor  # (): T, before any padding


def render(generator: torch.Generator) -> Clip:
    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return low + (high - low) * torch.rand(shape, generator=generator)

    length = int(uniform(SHORTEST, LONGEST + 1))
    # Each coordinate of each disc is a sum of three sines. Disc 0 is the one to track.
    waves = (1 + DISTRACTORS, 1, 2, 3)
    phase = uniform(0.05, 0.3, *waves) * torch.arange(length)[:, None, None]
    paths = 0.3 * (phase + uniform(0, 2 * torch.pi, *waves)).sin().sum(-1)  # (discs, T, 2)
    pixels = torch.arange(SIZE) + 0.5 - SIZE / 2
    dx, dy = (pixels - SIZE / 2 * paths[..., None]).unbind(-2)
    discs = (RADIUS + 0.5 - dx[..., None, :].hypot(dy[..., None])).clamp(0, 1)
    angle = uniform(0, torch.pi)
    across = angle.cos() * pixels + angle.sin() * pixels[:, None] - uniform(-7, 7)
    bar = (BAR / 2 + 0.5 - across.abs()).clamp(0, 1)

    # Paint from back to front: the red disc, the distractors, the bar.
    frames, visible = discs[0, :, None] * torch.tensor([1.0, 0.0, 0.0])[:, None, None], discs[0]
    colours = [*uniform(0, 1, DISTRACTORS, 3, 1, 1), torch.tensor(0.4)]
    for cover, colour in zip([*discs[1:], bar], colours, strict=True):
        frames, visible = frames.lerp(colour, cover.unsqueeze(-3)), visible * (1 - cover)
    frames += 0.1 * torch.randn(frames.shape, generator=generator)
    occluded = visible.sum((1, 2)) < 0.5 * discs[0].sum((1, 2))
    return Clip(frames, paths[0], occluded, torch.tensor(length))


def make_clips(count: int, seed: int) -> list[Clip]:
    generator = torch.Generator().manual_seed(seed)
    return [render(generator) for _ in range(count)]


def collate(clips: list[Clip]) -> Clip:
    *series, lengths = zip(*clips, strict=True)
    return Clip(*(pad_sequence(rows, batch_first=True) for rows in series), torch.stack(lengths))


def real_rows(lengths: Tensor) -> Tensor:
    """A mask (B, T) that is false on the padding."""
    return torch.arange(int(lengths.max()), device=lengths.device) < lengths[:, None]


class Encoder(nn.Module):
    """From frames (B, T, 3, SIZE, SIZE) to (B, T, outputs), one frame at a time."""

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        # ReLU and batch norm are fine here: only the state-space model has to be smooth.
        self.layers = nn.Sequential(
            nn.Conv2d(3, 8, 4, stride=2, padding=1),
            nn.BatchNorm2d(8),
            nn.ReLU(),
            nn.Conv2d(8, 16, 4, stride=2, padding=1),
            nn.BatchNorm2d(16),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(16 * (SIZE // 4) ** 2, width),
            nn.LayerNorm(width),
            nn.ReLU(),
            nn.Linear(width, outputs),
        )

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        real = frames[real_rows(lengths)].contiguous(memory_format=torch.channels_last)
        return pad_sequence(self.layers(real).split(lengths.tolist()), batch_first=True)


class Tracker(lightning.LightningModule):
    """The training that all three share. `forward(frames, lengths)` gives positions (B, T, 2)."""

    def __init__(self, lr: float) -> None:
        super().__init__()
        self.lr = lr

    def training_step(self, batch: Clip) -> Tensor:
        error = self(batch.frames, batch.length) - batch.position
        return error[real_rows(batch.length)].square().mean()

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.AdamW(self.parameters(), self.lr)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, self.lr, total_steps=steps)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]


class Alone(Tracker):
    def __init__(self, lr: float = 0.06) -> None:
        super().__init__(lr)
        self.encoder = Encoder(width=48, outputs=2)

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        return self.encoder(frames, lengths)


class WithGRU(Tracker):
    def __init__(
        self, lr: float = 0.03, width: int = 31, features: int = 8, hidden: int = 35
    ) -> None:
        super().__init__(lr)
        self.encoder = Encoder(width, outputs=features)  # narrower, to pay for the GRU
        self.gru = nn.GRU(features, hidden, batch_first=True, bidirectional=True)
        self.head = nn.Linear(2 * hidden, 2)

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        features = self.encoder(frames, lengths)
        # Packed, so that the backward direction starts at each clip's own end.
        packed = pack_padded_sequence(
            features, lengths.cpu(), batch_first=True, enforce_sorted=False
        )
        return self.head(pad_packed_sequence(self.gru(packed)[0], batch_first=True)[0])


class WithSmoother(Tracker):
    def __init__(self, lr: float = 0.03, acceleration: float = 2e-4) -> None:
        super().__init__(lr)
        self.encoder = Encoder(width=48, outputs=4)
        motion = ts.models.ConstantVelocity(dt=1.0)
        model = ts.StateSpaceModel(
            motion,
            observation=lambda x: x[:2],
            process_noise=motion.process_noise(acceleration),
            observation_noise=lambda u: u,  # the encoder's variances arrive as inputs
            prior_mean=[0.0, 0.0, 0.0, 0.0],
            prior_cov=[0.25, 0.25, 0.01, 0.01],
        )
        self.smoother = ts.Smoother(model)

    def measure(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Each frame's position and its variances, both (B, T, 2)."""
        y, spread = self.encoder(frames, lengths).split(2, dim=-1)
        return y, (16 * spread.sigmoid() - 12).exp()  # bounded, so never 0 or infinite

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        y, variance = self.measure(frames, lengths)
        return self.smoother(y, variance, lengths=lengths)[..., :2]


TRACKERS = {"encoder alone": Alone, "encoder + GRU": WithGRU, "encoder + smoother": WithSmoother}
FRAMES = ("all", "visible", "occluded")


def train(tracker: Tracker, clips: list[Clip], epochs: int, seed: int) -> None:
    order = torch.Generator().manual_seed(seed)  # the same batches for every tracker
    loader = DataLoader(clips, batch_size=8, shuffle=True, collate_fn=collate, generator=order)
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        gradient_clip_val=1.0,
        barebones=True,  # no logs, checkpoints or progress bar
    )
    trainer.fit(tracker, loader)
    tracker.eval()


@torch.no_grad()
def score(tracker: Tracker, clips: list[Clip]) -> Tensor:
    """The RMS distance from the truth in pixels: over all, visible and occluded frames."""
    squares = []
    for batch in DataLoader(clips, batch_size=32, collate_fn=collate):
        error = SIZE / 2 * (tracker(batch.frames, batch.length) - batch.position)
        squares.append(error[real_rows(batch.length)].square().sum(-1))
    square, occluded = torch.cat(squares), torch.cat([clip.occluded for clip in clips])
    return torch.stack([square.mean(), square[~occluded].mean(), square[occluded].mean()]).sqrt()


@torch.no_grad()
def deviations(tracker: WithSmoother, clips: list[Clip]) -> dict[str, float]:
    """The median standard deviation that the encoder reports, in pixels."""
    variances = [tracker.measure(clip.frames[None], clip.length[None])[1][0] for clip in clips]
    std = SIZE / 2 * torch.cat(variances).sqrt()
    occluded = torch.cat([clip.occluded for clip in clips])
    return {"visible": std[~occluded].median().item(), "occluded": std[occluded].median().item()}


@torch.no_grad()
def draw(trackers: dict[str, Tracker], clip: Clip, title: str, file: Path) -> None:
    batch, time = collate([clip]), torch.arange(len(clip.frames))
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(1, 3.2))
    top.suptitle(title)
    shown = torch.linspace(0, len(time) - 1, 10).long().tolist()
    for axes, k in zip(top.subplots(1, len(shown)), shown, strict=True):
        axes.imshow(clip.frames[k].permute(1, 2, 0).clamp(0, 1).numpy(), extent=(-1, 1, 1, -1))
        axes.plot(*clip.position[k], "w+")
        axes.set(xticks=[], yticks=[], xlabel=f"frame {k}")

    *panels, last = bottom.subplots(3, sharex=True)
    for name, tracker in trackers.items():
        track = SIZE / 2 * tracker(batch.frames, batch.length)[0]
        for axes, coordinate in zip(panels, track.T, strict=True):
            axes.plot(time, coordinate, label=name)
        if isinstance(tracker, WithSmoother):
            variance = tracker.measure(batch.frames, batch.length)[1][0]
            last.plot(time, SIZE / 2 * variance.mean(-1).sqrt(), "C2.-")
    for axes, name, coordinate in zip(panels, "xy", SIZE / 2 * clip.position.T, strict=True):
        axes.plot(time, coordinate, "k--", linewidth=1, label="truth")
        axes.set(ylabel=f"{name} [px]")
    last.set(xlabel="frame", ylabel="encoder's\ndeviation [px]", ylim=(0, None))
    for axes in (*panels, last):
        for k in time[clip.occluded].tolist():
            axes.axvspan(k - 0.5, k + 0.5, color="0.92", linewidth=0)
    bottom.legend(handles=panels[0].lines, loc="outside lower center", ncols=4, frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=90)
    print(f"Saved {file}")


def main(argv: list[str] | None = None) -> dict[str, dict[str, float]]:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--clips", type=int, default=512, help="to train on; half as many to score")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=3, help="how often to train each tracker")
    parser.add_argument("--validate", action="store_true", help="score on the validation set")
    parser.add_argument("--out", type=Path, default="out", help="folder for the picture")
    args = parser.parse_args(argv)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*does not have many workers")  # the clips are in memory
    warnings.filterwarnings("ignore", ".*LeafSpec")  # Lightning uses a name that torch deprecates

    which = "validation" if args.validate else "held-out"
    training = make_clips(args.clips, TRAINING_SEED)
    scored = make_clips(args.clips // 2, VALIDATION_SEED if args.validate else HELD_OUT_SEED)
    share = torch.cat([clip.occluded for clip in scored]).float().mean()
    print(
        f"RMSE in pixels on {len(scored)} {which} clips, {share:.0%} of whose frames are occluded"
    )
    print(f"Mean (least to most) of {args.seeds} seeds")
    print(f"{'':18}  parameters" + "".join(f"{frames:>21}" for frames in FRAMES))

    trackers, results = {}, {}
    for name, make in TRACKERS.items():
        runs = []
        for seed in range(args.seeds):
            torch.manual_seed(seed)
            tracker = make()
            train(tracker, training, args.epochs, seed)
            runs.append(score(tracker, scored))
            trackers.setdefault(name, tracker)
        errors = torch.stack(runs)
        results[name] = dict(zip(FRAMES, errors.mean(0).tolist(), strict=True))
        cells = (f"{e.mean():.2f} ({e.min():.2f} to {e.max():.2f})" for e in errors.T)
        size = sum(parameter.numel() for parameter in tracker.parameters())
        print(f"{name:18}  {size:10,}" + "".join(f"{cell:>21}" for cell in cells), flush=True)

    std = results["deviation"] = deviations(trackers["encoder + smoother"], scored)
    print(
        f"With the first seed, the smoother's encoder reports a median deviation of "
        f"{std['visible']:.2f} px on visible frames and {std['occluded']:.2f} px on occluded ones"
    )
    title = f"The first {which} clip. A cross marks the red disc, and shading its occlusions"
    draw(trackers, scored[0], title, args.out / "image_encoder.png")
    return results


if __name__ == "__main__":
    main()
