"""`qsr gain`."""

import argparse
import glob
import json
from functools import partial
from pathlib import Path
from typing import Any

from qsr_lab.app.commands.arguments import positive
from qsr_lab.display.progress import progress_line


def register(commands: Any) -> None:
    parser = commands.add_parser("gain", help="a camera's gain from saved bright and dark frames")
    add = parser.add_argument
    add("series", nargs="?", type=Path, metavar="SERIES", help="an EMVA 1288 descriptor file, or its folder")
    for kind in ("bright", "dark"):
        add(f"--{kind}", nargs="+", metavar="FILE", help=f"instead of SERIES: {kind} frames, in pairs")
    add("--excess-noise-factor", type=positive, default=1.0, metavar="F", help="1.41 for an EMCCD")
    add("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=partial(_gain, parser=parser))


def _gain(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    from qsr_lab.app.gain import gain_from_frames
    from qsr_lab.files.emva import read_emva_series

    if any(bool(frames) == bool(arguments.series) for frames in (arguments.bright, arguments.dark)):
        parser.error("give both --bright and --dark, or else SERIES")
    if arguments.series:
        bright, dark = read_emva_series(arguments.series)
    else:
        bright, dark = _expanded(arguments.bright), _expanded(arguments.dark)
    with progress_line() as progress:
        found = gain_from_frames(bright, dark, arguments.excess_noise_factor, progress=progress)
    keys = {name: getattr(found, name) for name in ("gain_adu_per_e", "offset_adu", "read_noise_e")}
    if arguments.json:
        more = {name: getattr(found, name) for name in ("dark_noise_adu", "relative_error")}
        print(json.dumps(keys | more))
    else:
        print(f"# For [camera]. The gain is good to about {found.relative_error:.1%}.")
        print("\n".join(f"{name} = {value:.5g}" for name, value in keys.items()))


def _expanded(patterns: list[str]) -> list[Path]:
    """Windows shells leave wildcards to the program. b_9 comes before b_10, or the pairs would be mixed."""
    from qsr_lab.files.stacks.planes import natural_key

    matches = (sorted(glob.glob(pattern), key=natural_key) or [pattern] for pattern in patterns)  # noqa: PTH207
    return [Path(name) for names in matches for name in names]
