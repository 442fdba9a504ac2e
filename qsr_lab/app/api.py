"""The live readout and the hologram, for scripts and notebooks."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from qsr_lab.app.rig import open_rig
from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.calibration_file import stored_calibration
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.bench.settings import Bench
from qsr_lab.display.progress import compile_notice
from qsr_lab.errors import copied_warnings
from qsr_lab.estimation.result import Estimate
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.run import Instrument, best_known_state, current_steps, known_shapes, load_instrument
from qsr_lab.live.server import serving
from qsr_lab.live.session import Session
from qsr_lab.readout.summing import check_summed
from qsr_lab.recording.target import check_record_path

if TYPE_CHECKING:
    from qsr_simulators import SimulatedBench


@contextmanager
def open_session(
    bench: BenchLike,
    *,
    simulated: SimulatedBench | None = None,
    summed: int = 1,
    publish: Callable[[Estimate], None] | None = None,
) -> Iterator[Session]:
    bench, of_devices = as_bench(bench), list[str]()
    check_summed(summed)
    with ExitStack() as cleanup:
        with copied_warnings(of_devices.append):
            rig = cleanup.enter_context(open_rig(bench, simulated=simulated))
        with compile_notice():
            session = Session(bench, rig, summed, publish)
        for text in of_devices:
            session.add_warning(text)
        cleanup.callback(session.stop_recording)
        yield session


def run(
    bench: BenchLike,
    frames: int | None = None,
    *,
    record: str | Path | None = None,
    whole_frames: bool = False,
    overwrite: bool = False,
    simulated: SimulatedBench | None = None,
    sum: int = 1,
    serve: int | None = None,
) -> Generator[Estimate, None, None]:
    """Show the hologram and estimate each camera frame, as `qsr run` does.

    The devices open at the first frame, and close when the loop ends or the iterator is closed. Frames are
    recorded as they come, and wait for your loop. If it falls over 5 s behind, it skips to the newest frame
    with a warning. Until it ends, NumPy's matrix products use one thread, in your loop too.

    Args:
        bench: A `Bench`, or the path of a bench file.
        frames: Stop after this many camera frames. By default it runs until you stop.
        record: An HDF5 file to record to.
        whole_frames: Record every pixel, and not only those that are read.
        overwrite: Replace `record` if it exists.
        simulated: Serves the simulated devices, for a caller that moves the sources during the run.
        sum: Add this many frames for each estimate, as for one source that is moved between two places.
        serve: A port of this computer on which other programs can ask for the estimates.

    Yields:
        An `Estimate` for each frame or sum.
    """
    if record is not None:
        check_record_path(Path(record), overwrite)
    with ExitStack() as cleanup:
        publish = None if serve is None else cleanup.enter_context(serving(serve))[0].publish
        session = cleanup.enter_context(open_session(bench, simulated=simulated, summed=sum, publish=publish))
        if record is not None:
            session.start_recording(record, whole_frames=whole_frames, overwrite=overwrite)
        for reading in cleanup.enter_context(closing(session.readings(frames))):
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
