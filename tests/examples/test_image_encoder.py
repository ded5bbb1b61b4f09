"""The image encoder example: what it learns, and that its comparison is a fair one."""

import pytest
import torch

pytest.importorskip("matplotlib")
pytest.importorskip("lightning")

from matplotlib.image import imread

from examples import image_encoder


@pytest.mark.slow
def test_the_encoder_learns_to_doubt_occluded_frames(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    results = image_encoder.main(["--clips=256", "--epochs=6", "--seeds=1"])
    alone, smoothed = results["encoder alone"], results["encoder + smoother"]
    assert smoothed["all"] < 0.85 * alone["all"]
    assert smoothed["occluded"] < 0.85 * alone["occluded"]
    assert results["encoder + GRU"]["occluded"] < alone["occluded"]
    # Only gradients through the smoother can have taught this.
    assert results["deviation"]["occluded"] > 3 * results["deviation"]["visible"]
    assert f"{smoothed['occluded']:.2f}" in capsys.readouterr().out
    assert {path.name for path in tmp_path.rglob("*")} == {"out", "image_encoder.png"}
    assert imread(tmp_path / "out" / "image_encoder.png")[..., :3].std() > 0.05


@pytest.mark.parametrize("name", image_encoder.TRACKERS)
def test_padding_reaches_neither_the_tracks_nor_the_loss(name):
    tracker = image_encoder.TRACKERS[name]().eval()
    clips = image_encoder.make_clips(4, seed=0)
    batch = image_encoder.collate(clips)
    real = image_encoder.real_rows(batch.length)
    assert not real.all()
    batch.frames[~real], batch.position[~real] = torch.nan, torch.nan

    tracks = tracker(batch.frames, batch.length)
    assert tracks.dtype == torch.float32
    singly = torch.cat([tracker(clip.frames[None], clip.length[None])[0] for clip in clips])
    torch.testing.assert_close(tracks[real], singly, atol=1e-4, rtol=0)

    loss = tracker.training_step(batch)
    torch.testing.assert_close(loss, (singly - batch.position[real]).square().mean())
    loss.backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in tracker.parameters())


def test_the_trackers_are_of_one_size():
    sizes = [
        sum(p.numel() for p in make().parameters()) for make in image_encoder.TRACKERS.values()
    ]
    assert max(sizes) < 1.01 * min(sizes)
