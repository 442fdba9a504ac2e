"""Opens all the devices that a bench file names, and closes them whatever happens."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from qsr_lab.app.endings import orderly_ending
from qsr_lab.app.opener import DeviceOpener
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.devices.protocols import PowerMeter, Rig
from qsr_lab.errors import DeviceError, QsrWarning

if TYPE_CHECKING:
    from qsr_simulators import SimulatedBench


@contextmanager
def open_rig(
    bench: BenchLike, *, stages: bool = False, simulated: SimulatedBench | None = None
) -> Iterator[Rig]:
    """The bench's devices, with the shutter open and the exposure set.

    Use it in a `with` block. However that ends, by Ctrl-C, a termination signal or a closed console too,
    the shutter is closed and the stages are stopped.

    Args:
        bench: A bench, or the path of its file.
        stages: Whether to open the stages too.
        simulated: Serves the devices whose driver is "simulated", for a caller that wants to change
            the simulation while it runs.

    Returns:
        A context manager that gives the `Rig`: `slm`, `camera`, `shutter`, `power_meter` and `stages`.
    """
    bench = as_bench(bench)
    with orderly_ending(), ExitStack() as cleanup:
        devices = DeviceOpener(bench, cleanup, simulated)
        slm, camera = devices.slm(), devices.camera()
        yield Rig(
            slm=slm,
            camera=camera,
            power_meter=_optional_power_meter(devices),
            stages={axis: devices.stage(axis) for axis in bench.stage.by_axis()} if stages else {},
            shutter=devices.shutter(camera, slm),
            clock=devices.clock(),
        )


def _optional_power_meter(devices: DeviceOpener) -> PowerMeter | None:
    try:
        return devices.power_meter()
    except DeviceError as error:
        warnings.warn(f"Going on without the power meter. {error}", QsrWarning, stacklevel=4)
        return None
