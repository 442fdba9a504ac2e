"""Does for the window what only the outermost layer may: calibrating, and scanning."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from qsr_calibration.procedure import calibrate_rig
from qsr_calibration.report import STEP_PLOTS
from qsr_calibration.scan.precision import PrecisionScan, cautions
from qsr_calibration.scan.recording import is_scan_recording
from qsr_lab.app.planning import design_advice, showing
from qsr_lab.app.scan import rescored, scan_request
from qsr_lab.app.scan_output import save_scan
from qsr_lab.arrays import Progress
from qsr_lab.bench.calibration import StepResult
from qsr_lab.bench.calibration_file import calibrated_designs
from qsr_lab.bench.settings import Bench
from qsr_lab.designs import design_names
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import InputError, QsrError
from qsr_lab.live.job import ScanOptions


@dataclass(frozen=True)
class OpenWorkbench:
    """A `Workbench` on open devices."""

    bench: Bench
    """As its file has it, whichever design the window shows."""
    rig: Rig

    def designs(self) -> list[str]:
        names = [self.bench.hologram.design, *design_names()]
        with suppress(QsrError):
            names += calibrated_designs(self.bench)
        return [name for name in dict.fromkeys(names) if self._suits(name)]

    def showing(self, design: str) -> Bench:
        bench = showing(self.bench, design)
        if (mask := bench.hologram.mask) and bench is not self.bench and not mask.exists():
            raise InputError(
                f"There is no {mask.name} yet. A scan of this design tunes one, as does `qsr design`."
            )
        return bench

    def calibrate(self, bench: Bench, **options: Any) -> str:
        calibrate_rig(bench, self.rig, **options)
        return "" if options.get("quick") else design_advice(bench)

    def step_figure(self, step: str, result: StepResult) -> Figure:
        figure = Figure(figsize=(7.4, 2.0), layout="constrained")
        STEP_PLOTS[step](result, *figure.subplots(1, 2))
        return figure

    def scan(
        self, options: ScanOptions, progress: Progress, on_point: Callable[[PrecisionScan], None]
    ) -> tuple[PrecisionScan, str, list[str]]:
        if options.record.suffix.lower() in (".png", ".csv"):
            raise InputError(
                "The recording would be replaced by the figure or its table. Name it like scan.h5."
            )
        request = scan_request(self.bench, *options, overwrite=False)
        if options.stage and not self.rig.stages:
            raise InputError("The stages did not open. Try them with `qsr check`, and open the window again.")
        request.tune_missing_masks(progress)
        scan = request.run(self.rig, progress, on_point)
        return scan, save_scan(scan, options.record.with_suffix(".figure.png")), cautions(scan)

    def is_scan(self, path: Path) -> bool:
        return is_scan_recording(path)

    def read_scan(self, path: Path, progress: Progress) -> tuple[PrecisionScan, list[str]]:
        scan = rescored(path, progress)
        return scan, cautions(scan)

    def _suits(self, design: str) -> bool:
        try:
            return bool(showing(self.bench, design))
        except QsrError:
            return False
