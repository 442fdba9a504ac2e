"""How often a random phase sweep is read right, refused or misread."""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from qsr_lab.errors import InputError
from qsr_lab.files.slm_files.sweep_limits import refuse_clipping
from qsr_lab.optics.phase_sweep import fit_power_sweep
from sweeps import random_sweep


def main() -> None:
    errors = defaultdict(list)
    for sweep in map(random_sweep, range(5000, 5500)):
        cases = (
            {"0, not stated": None}
            if sweep.fixed == 0
            else {"elsewhere, stated": sweep.fixed, "elsewhere, not stated": None}
        )
        for name, stated in cases.items():
            try:
                refuse_clipping(sweep.swept, sweep.power)
                errors[name].append(sweep.error(fit_power_sweep(sweep.swept, sweep.power, 256, stated).curve))
            except InputError:
                errors[name].append(np.nan)
    print("| Fixed level | Sweeps | Refused | Median error | Above 5% | Worst |\n|---|---|---|---|---|---|")
    for name, found in sorted(errors.items()):
        cells = [name, len(found), np.isnan(found).sum(), f"{np.nanmedian(found):.1%}"]
        cells += [(np.array(found) > 0.05).sum(), f"{np.nanmax(found):.1%}"]
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
