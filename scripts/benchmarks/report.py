"""Markdown tables, and their places in a page."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

import torch

from .timing import Bench


def number(value: float) -> str:
    """Three significant digits, and all those before the point."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def duration(seconds: float) -> str:
    return f"{number(seconds)} s" if seconds >= 1 else f"{number(1e3 * seconds)} ms"


def share(flags: torch.Tensor) -> str:
    return f"{flags.double().mean().item():.0%}"


def table(header: list[str], rows: list[list], labels: int = 1) -> str:
    """The first `labels` columns are aligned left, and the rest right."""
    rule = ["---"] * labels + ["---:"] * (len(header) - labels)
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, rule, *rows))


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def machine(bench: Bench, section: str, peers: tuple[str, ...]) -> str:
    """The command, hardware and versions. Each section has its own, since each can be run alone."""
    command = f"scripts/benchmark --only {section}" + " --quick" * bench.quick
    hardware = f"{_processor()}, {os.cpu_count()} cores, torch threads: {torch.get_num_threads()}"
    if bench.device.type != "cpu":
        command += f" --device {bench.device}"
    if bench.device.type == "cuda":
        hardware = f"{torch.cuda.get_device_name(bench.device)}; {hardware}"
    versions = ", ".join(f"{x} {version(x)}" for x in ("torchsmooth", "torch", "llvmlite", *peers))
    system = f"{platform.system()}, Python {platform.python_version()}"
    return f"<sub>`{command}`. {hardware}. {system}, {versions}.</sub>"


def write_section(page: Path, name: str, text: str) -> None:
    """Replace what stands between the section's markers, or append them; keep all else."""
    opening, closing = f"<!-- benchmark:{name} -->", f"<!-- /benchmark:{name} -->"
    old = page.read_text(encoding="utf-8") if page.exists() else "# Performance\n"
    if opening not in old:
        old += f"\n{opening}{closing}\n"
    before, _, rest = old.partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise ValueError(f"{page}: expected {closing} after {opening}")
    page.write_text(f"{before}{opening}\n\n{text}\n\n{closing}{after}", encoding="utf-8")
