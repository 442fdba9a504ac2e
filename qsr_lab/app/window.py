"""The live window, from a bench file."""

from collections.abc import Callable
from pathlib import Path

from qsr_lab.app.api import open_session
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.display import window
from qsr_lab.estimation.result import Estimate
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
) -> None:
    """Run the readout in a window, until it is closed or has taken `frames` frames.

    Call it from the main thread. `on_estimate` is called for every frame, from another thread.
    """
    bench = as_bench(bench)
    if record is not None:
        check_record_path(Path(record), overwrite)
    window.check_window()
    simulated = SimulatedBench(bench) if bench.is_simulated else None
    with open_session(bench, simulated=simulated) as session:
        window.show_window(
            session,
            frames=frames,
            record=record,
            whole_frames=whole_frames,
            overwrite=overwrite,
            on_estimate=on_estimate,
            move_pair=simulated.set_pair if simulated else None,
            pair=simulated.pair if simulated else None,
        )
