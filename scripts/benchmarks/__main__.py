"""Time torchsmooth beside its peers, and write the tables of docs/performance.md."""

import argparse
import importlib
import os
import tempfile
import time
from pathlib import Path

import torch

from . import report
from .timing import Bench

SECTIONS = (
    *("neural", "layers", "paper", "small", "plaza2", "stream", "linear", "seasonal", "fit"),
    *("inertial", "constraints"),
    *("gradient", "scaling", "limits", "startup", "routes", "convergence"),
)
ON_REQUEST = "kernels", "gpu"  # these need Triton, and a long wait or a GPU


def main(argv=None) -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu", help="it must have float64")
    parser.add_argument(
        "--only",
        action="extend",
        nargs="+",
        choices=SECTIONS + ON_REQUEST,
        metavar="SECTION",
        help=f"any of: {', '.join(SECTIONS)}; and only on request: {', '.join(ON_REQUEST)}",
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument(
        "--output",
        type=Path,
        help="the Markdown file to update; plots go to images/ beside it "
        "(default: docs/performance.md, or out/performance.md with --quick)",
    )
    args = parser.parse_args(argv)
    try:
        torch.zeros(1, dtype=torch.float64, device=args.device).item()
    except (AssertionError, RuntimeError, TypeError) as error:
        parser.error(f"--device {args.device} cannot run float64 here: {error}")
    output = args.output or Path("out" if args.quick else "docs") / "performance.md"
    bench = Bench(args.device, args.quick, output.parent / "images")
    bench.images.mkdir(parents=True, exist_ok=True)

    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # JAX shares a GPU with torch
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TORCHSMOOTH_CACHE_DIR"] = cache  # JAX keeps nothing on disk either
        for name in args.only or SECTIONS:
            start = time.perf_counter()
            section = importlib.import_module(f".{name}", __package__)
            text = f"{section.run(bench)}\n\n{report.machine(bench, name, section.PEERS)}"
            report.write_section(output, name, text)
            print(f"## {name} ({time.perf_counter() - start:.0f} s)\n\n{text}\n", flush=True)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
