"""The live readout and the hologram, for scripts and notebooks."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from qsr_lab.app.rig import open_rig
from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.calibration_file import stored_calibration
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.bench.settings import Bench
from qsr_lab.display.progress import compile_notice
from qsr_lab.estimation.result import Estimate
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.run import Instrument, best_known_state, current_steps, known_shapes, load_instrument
from qsr_lab.live.session import Session

if TYPE_CHECKING:
    from qsr_simulators import SimulatedBench


@contextmanager
def open_session(bench: BenchLike, *, simulated: SimulatedBench | None = None) -> Iterator[Session]:
    bench = as_bench(bench)
    with open_rig(bench, simulated=simulated) as rig:
        with compile_notice():
            session = Session(bench, rig)
        try:
            yield session
        finally:
            session.stop_recording()


def run(
    bench: BenchLike,
    frames: int | None = None,
    *,
    record: str | Path | None = None,
    whole_frames: bool = False,
    overwrite: bool = False,
    simulated: SimulatedBench | None = None,
) -> Generator[Estimate, None, None]:
    """Show the hologram and estimate each camera frame, as `qsr run` does.

    The devices open at the first frame, and close when the loop ends or the iterator is closed.

    Args:
        bench: A `Bench`, or the path of a bench file.
        frames: Stop after this many. By default it runs until you stop.
        record: An HDF5 file to record to.
        whole_frames: Record every pixel, and not only those that are read.
        overwrite: Replace `record` if it exists.
        simulated: Serves the simulated devices, for a caller that moves the sources during the run.

    Yields:
        An `Estimate` for each frame.
    """
    if record is not None:
        from qsr_lab.recording.target import check_record_path

        check_record_path(Path(record), overwrite)
    with open_session(bench, simulated=simulated) as session:
        if record is not None:
            session.start_recording(record, whole_frames=whole_frames, overwrite=overwrite)
        with closing(session.readings(frames)) as readings:
            for reading in readings:
                yield reading.estimate


def hologram(bench: BenchLike, *, transmittance: bool = False) -> Array:
    """What the SLM shows in a run, with every correction that is known.

    Args:
        bench: A `Bench`, or the path of a bench file.
        transmittance: Give the real t of the paper's plate, from -1 to 1, instead of grey levels.

    Returns:
        (rows, columns) of the whole panel: uint8 levels, uint16 above 8 bits, or t as floats.
    """
    bench = as_bench(bench)
    shapes = device_shapes(bench)
    if len(current_steps(stored_calibration(bench), bench, *shapes).keys() & {"camera", "response"}) == 2:
        instrument = load_instrument(bench, *shapes)
    else:
        state = best_known_state(bench, *shapes)
        instrument = Instrument(bench, state, plan_hologram(bench, state))
    if not transmittance:
        return instrument.levels
    return instrument.state.system.panel_transmittance(instrument.hologram)


def device_shapes(bench: Bench) -> tuple[Shape, Shape]:
    """Of the SLM and the camera. The devices are opened only if nothing else tells."""
    slm_shape, camera_shape = known_shapes(bench)
    if slm_shape and camera_shape:
        return slm_shape, camera_shape
    with open_rig(bench) as rig:
        return rig.slm.shape, rig.camera.shape
