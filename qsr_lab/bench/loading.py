"""Reads a bench file and checks that its settings agree with one another."""

import dataclasses
import tomllib
from pathlib import Path

from qsr_lab.bench.schema import parse_table
from qsr_lab.bench.settings import BENCH_VERSION, Bench
from qsr_lab.errors import InputError
from qsr_lab.files.text import read_text

BenchLike = Bench | str | Path


def as_bench(bench: BenchLike) -> Bench:
    return bench if isinstance(bench, Bench) else load_bench(bench)


def load_bench(path: str | Path) -> Bench:
    """Read a bench file. Mistakes in it raise `InputError`."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"There is no bench file {path}. Check the path, or write one with `qsr init`.")
    text = read_text(path, limit_mb=1)
    try:
        return parse_bench(text, path.resolve())
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def parse_bench(text: str, path: Path | None = None) -> Bench:
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"Not valid TOML: {error}. Write decimals with a point, text in quotes, "
            "and Windows paths in 'single quotes'."
        ) from error
    if table.get("version", BENCH_VERSION) != BENCH_VERSION:
        raise InputError(
            f"This release reads bench files of version {BENCH_VERSION}, not {table['version']!r}. "
            f"Write version = {BENCH_VERSION}, or upgrade qsr-lab if a later release wrote the file."
        )
    bench = parse_table(Bench, table, "", path.parent if path else Path.cwd())
    _check(bench)
    return dataclasses.replace(bench, path=path, text=text)


def _check(bench: Bench) -> None:
    hologram, slm, optics = bench.hologram, bench.slm, bench.optics
    is_mask = hologram.design == "mask"
    mistakes = [
        (
            is_mask and hologram.mask is None,
            'design = "mask" needs mask = "file.npy" in [hologram]. `qsr design` writes one.',
        ),
        (
            is_mask and (hologram.modes or hologram.weights),
            'design = "mask" has no modes or weights. Remove them from [hologram].',
        ),
        (
            is_mask and slm.modulation == "plate",
            'A mask sets phase, which a plate cannot. Use modulation = "phase".',
        ),
        (
            bench.readout.steer and not bench.readout.track_centroid,
            "steer = true needs the centroid. Set track_centroid = true in [readout].",
        ),
        (
            bench.readout.steer and slm.modulation == "plate",
            "A plate cannot tilt the beam. Set steer = false in [readout].",
        ),
        (
            slm.level_2pi is not None and slm.phase_sweep is not None,
            "level_2pi and phase_sweep both state the phase curve. Keep one of them in [slm].",
        ),
        (
            slm.flatness is not None and slm.flatness_level_2pi is None,
            "A flatness bitmap does not say which of its levels means 2π. Add flatness_level_2pi to [slm]: "
            "256 if it uses all 8 bits, else the vendor's figure for your wavelength.",
        ),
        (
            (optics.numerical_aperture or 0) >= optics.refractive_index,
            "numerical_aperture must be less than refractive_index. State the immersion medium in [optics].",
        ),
    ]
    for name, device in (("slm", slm), ("camera", bench.camera)):
        mistakes += [
            (
                device.driver == "simulated" and device.shape is None,
                f"A simulated {name} has no size of its own. Add shape = [rows, columns] to [{name}].",
            ),
            (
                device.driver == "micromanager" and device.config is None,
                f'The micromanager driver needs your configuration. Add config = "rig.cfg" to [{name}].',
            ),
        ]
    for axis, stage in bench.stage.by_axis().items():
        low, high = stage.limits_mm
        mistakes += [
            (low >= high, f"stage.{axis}.limits_mm must be [lowest, highest]."),
            (stage.mm_per_unit == 0, f"stage.{axis}.mm_per_unit cannot be 0. State the travel for one unit."),
        ]
    for is_wrong, message in mistakes:
        if is_wrong:
            raise InputError(message)
