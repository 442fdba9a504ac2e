"""`qsr init` and `qsr hologram`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from qsr_lab.app.commands.arguments import add_bench
from qsr_lab.errors import InputError


def register(commands: Any) -> None:
    init = commands.add_parser("init", help="write a commented bench file")
    init.add_argument("bench", type=Path, nargs="?", default=Path("bench.toml"), metavar="BENCH")
    init.add_argument("--paper", action="store_true", help="the paper's readout: central pixels, no tracking")
    init.set_defaults(run=_init)
    hologram = commands.add_parser("hologram", help="export the hologram")
    add_bench(hologram)
    hologram.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="PNG, BMP or NPY")
    hologram.add_argument(
        "--transmittance", action="store_true", help="the real t instead of grey levels (NPY)"
    )
    hologram.set_defaults(run=_hologram)


def _init(arguments: argparse.Namespace) -> None:
    from qsr_lab.bench.template import PAPERS, bench_template
    from qsr_lab.files.atomic import atomic_write

    if arguments.bench.exists():
        raise InputError(f"{arguments.bench} already exists. Give another name, or delete it first.")
    with atomic_write(arguments.bench) as file:
        file.write((bench_template(sections=PAPERS) if arguments.paper else bench_template()).encode())
    print(
        f"Wrote {arguments.bench}. `qsr run {arguments.bench}` tries it on the simulator. For your bench, "
        "fill in the optics and the drivers, then run qsr check, align, calibrate and run on it.",
        file=sys.stderr,
    )


def _hologram(arguments: argparse.Namespace) -> None:
    from qsr_lab.app.api import hologram
    from qsr_lab.bench.loading import load_bench
    from qsr_lab.files.images import write_image

    bench = load_bench(arguments.bench)
    for given in (bench.hologram.mask, bench.slm.flatness):
        if given and given.resolve() == arguments.output.resolve():
            raise InputError(f"{arguments.output} is an input of this bench. Give the hologram another name.")
    pixels = hologram(bench, transmittance=arguments.transmittance)
    write_image(arguments.output, pixels)
    print(
        f"Wrote {arguments.output}: {pixels.shape[0]} × {pixels.shape[1]}, {pixels.dtype}.", file=sys.stderr
    )
    if bench.slm.flatness and not arguments.transmittance:
        print("It includes the flatness correction; turn that off in the vendor's software.", file=sys.stderr)
