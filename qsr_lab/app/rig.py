"""Opens all the devices that a bench file names, and closes them whatever happens."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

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

    Stages are opened only if `stages` is true. `simulated` serves the devices whose driver is
    "simulated", for a caller that wants to change the simulation while it runs.
    """
    bench = as_bench(bench)
    with ExitStack() as cleanup:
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
