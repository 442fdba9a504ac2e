"""The window, from a bench file."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from qsr_lab.app.rig import open_rig
from qsr_lab.app.workbench import OpenWorkbench
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.protocols import Rig
from qsr_lab.display import window
from qsr_lab.errors import DeviceError
from qsr_lab.estimation.result import Estimate
from qsr_lab.live.job import Job
from qsr_lab.live.server import serving
from qsr_lab.live.session import Session
from qsr_lab.readout.summing import check_summed
from qsr_lab.recording.target import check_record_path
from qsr_simulators import SimulatedBench


def show_window(
    bench: BenchLike,
    frames: int | None = None,
    *,
    record: str | Path | None = None,
    whole_frames: bool = False,
    overwrite: bool = False,
    on_estimate: Callable[[Estimate], None] | None = None,
    sum: int = 1,
    serve: int | None = None,
) -> None:
    """Align, calibrate, scan and measure in a window. Call it from the main thread; it returns on closing.

    Args:
        bench: A `Bench`, or the path of a bench file.
        frames: Only measure, and close after this many frames.
        record: An HDF5 file to record to from the first frame on.
        whole_frames: Record every pixel, and not only those that are read.
        overwrite: Replace `record` if it exists.
        on_estimate: Called with the `Estimate` of every frame, from another thread.
        sum: Add this many frames for each estimate, as for one source that is moved between two places.
        serve: A port of this computer on which other programs can ask for the estimates.
    """
    bench = as_bench(bench)
    if record is not None:
        check_record_path(Path(record), overwrite)
    check_summed(sum)
    window.check_window()
    with ExitStack() as cleanup:
        publish = None if serve is None else cleanup.enter_context(serving(serve))[0].publish
        job = cleanup.enter_context(open_job(bench))
        job.make_session = partial(Session, summed=sum, publish=publish)
        window.show_window(
            job,
            frames=frames,
            record=record,
            whole_frames=whole_frames,
            overwrite=overwrite,
            on_estimate=on_estimate,
        )


@contextmanager
def open_job(bench: Bench, simulated: SimulatedBench | None = None) -> Iterator[Job]:
    with ExitStack() as cleanup:
        simulated = simulated or (SimulatedBench(bench) if bench.is_simulated else None)
        if simulated and bench.path is None:
            # The demo has no folder, so its calibration lasts as long as the window.
            folder = cleanup.enter_context(TemporaryDirectory(prefix="qsr-"))
            bench = replace(bench, path=Path(folder) / "demo.toml")
        rig = _opened_rig(bench, simulated, cleanup)
        job = Job(bench, rig, OpenWorkbench(bench, rig))
        if simulated:
            job.one_source, job.move_pair, job.pair = simulated.one_source, simulated.set_pair, simulated.pair
            if bench.sources.count == 1:
                job.move_pair, job.pair = simulated.set_centroid, bench.simulation.get("centroid", (0, 0, 0))
        yield job


def _opened_rig(bench: Bench, simulated: SimulatedBench | None, cleanup: ExitStack) -> Rig:
    """Only a scan needs the stages, so the window opens without them if it must."""
    if bench.stage.by_axis():
        with suppress(DeviceError):
            return cleanup.enter_context(open_rig(bench, stages=True, simulated=simulated))
    return cleanup.enter_context(open_rig(bench, simulated=simulated))
