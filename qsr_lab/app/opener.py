"""Turns each `driver` of a bench file into an open device.

Drivers are imported on use, so that a bench pays only for the libraries it needs.
"""

from __future__ import annotations

import dataclasses
import difflib
import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsr_drivers.checked_camera import CheckedCamera
from qsr_drivers.cooling import await_temperature
from qsr_drivers.foreign import importable, shielded_stdout
from qsr_drivers.levels import CheckedSlm, MirroredSlm
from qsr_drivers.plugin import open_plugin
from qsr_drivers.region import check_region
from qsr_drivers.stage import AxisStage
from qsr_drivers.travel import LimitedStage
from qsr_lab.app.endings import close_device, last_resort
from qsr_lab.arrays import Shape
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.protocols import SLM, Camera, Clock, PowerMeter, Shutter, Stage, SystemClock
from qsr_lab.errors import DeviceError, InputError, QsrWarning

if TYPE_CHECKING:
    from qsr_drivers.visa import Controllers
    from qsr_simulators import SimulatedBench


class DeviceOpener:
    """Opens devices one at a time. `cleanup` closes them."""

    def __init__(self, bench: Bench, cleanup: ExitStack, simulated: SimulatedBench | None = None) -> None:
        self._bench = bench
        self._cleanup = cleanup
        self._simulated = simulated
        self._cores: dict[Path, Any] = {}
        self._controllers: Controllers | None = None
        self._folder = bench.path.parent if bench.path else Path.cwd()
        self._is_virtual = bench.is_simulated
        self._check_slm: Callable[[], None] | None = None
        self._camera: CheckedCamera | None = None

    def slm(self) -> SLM:
        settings = self._bench.slm
        slm: SLM
        match settings.driver:
            case "simulated":
                slm = self._simulation().slm
            case "micromanager":
                from qsr_drivers.micromanager import MicroManagerSlm

                slm = MicroManagerSlm(self._core(settings.config), settings)
            case "monitor":
                from qsr_drivers.screens import open_monitor

                slm = screen = open_monitor(settings)
                self._check_slm = screen.check_image
            case "slmpy":
                from qsr_drivers.screens import open_slmpy

                with importable(self._folder):
                    slm = screen = open_slmpy(settings)
                self._check_slm = screen.check_image
            case "slmsuite":
                from qsr_drivers.slmsuite import SlmsuiteSlm

                self._quieten_slmsuite()
                slm = SlmsuiteSlm(settings, self._bench.optics.wavelength_nm, self._folder)
            case _:
                own = self._plugin("slm", settings, SLM, "micromanager", "monitor", "slmpy", "slmsuite")
                slm = CheckedSlm(own, settings.bits)
        self._on_exit(slm.close)
        _check_shape("slm", settings.shape, slm.shape)
        if self._bench.camera.driver == "simulated" and not self._is_virtual:
            self._bench = dataclasses.replace(self._bench, slm=dataclasses.replace(settings, shape=slm.shape))
            return MirroredSlm(slm, self._simulation().slm)
        return slm

    def camera(self) -> Camera:
        settings = self._bench.camera
        camera, roi_corner = self._bare_camera()
        # The simulator's camera needs no watching, and its users look for it in the rig.
        if settings.driver != "simulated" or settings.max_exposure_ms or self._check_slm:
            camera = self._camera = CheckedCamera(
                camera, settings, roi_corner, self._check_slm or (lambda: None)
            )
        _check_shape("camera", settings.frame_shape, camera.shape)
        camera.set_exposure(settings.exposure_ms)
        if not math.isclose(camera.exposure_ms, settings.exposure_ms, rel_tol=0.05):
            warnings.warn(
                f"The exposure is {camera.exposure_ms:g} ms, "
                f"the nearest to {settings.exposure_ms:g} ms that the camera allows.",
                QsrWarning,
                stacklevel=2,
            )
        await_temperature(camera, settings.cooling_wait_s)
        return camera

    def shutter(self, *devices: Camera | SLM | None) -> Shutter | None:
        """The shutter that comes with the first of `devices` that has one, opened."""
        candidates = [getattr(device, "shutter", None) for device in devices]
        if self._bench.camera.driver == "simulated":
            candidates.insert(0, self._simulation().shutter)
        shutter = next((found for found in candidates if found is not None), None)
        if shutter is not None:
            self._cleanup.enter_context(last_resort(lambda: shutter.set_open(False)))
            self._on_exit(lambda: shutter.set_open(False))
            shutter.set_open(True)
        return shutter

    def power_meter(self) -> PowerMeter | None:
        settings = self._bench.power_meter
        if settings is None:
            return None
        meter: PowerMeter
        if settings.driver in ("pm100", "simulated"):
            from qsr_drivers.visa import PM100

            if settings.driver == "simulated":
                from qsr_simulators.instruments import serve_power_meter

                server = self._cleanup.enter_context(serve_power_meter(self._simulation()))
                settings = dataclasses.replace(settings, address=server.address, backend="@py")
            meter = PM100(settings, self._bench.optics.wavelength_nm)
        else:
            meter = self._plugin("power_meter", settings, PowerMeter, "pm100")
        self._on_exit(meter.close)
        return meter

    def stage(self, axis: str) -> AxisStage | LimitedStage:
        stage = self._bare_stage(axis)
        self._cleanup.enter_context(last_resort(stage.halt))
        self._on_exit(stage.close)
        return stage

    def clock(self) -> Clock:
        return self._simulation().clock if self._is_virtual else SystemClock()

    def micromanager_versions(self) -> dict[str, Any] | None:
        """Of the first configuration that has loaded."""
        return next((core.versions() for core in self._cores.values()), None)

    def _bare_camera(self) -> tuple[Camera, tuple[int, int] | None]:
        """The driver's camera, and where the bench file's roi begins in its frames."""
        settings = self._bench.camera
        camera: Any
        match settings.driver:
            case "simulated":
                from qsr_simulators.warm_up import warm_up

                warm_up(self._simulation())
                camera, corner = self._simulation().camera, None
            case "micromanager":
                from qsr_drivers.micromanager import MicroManagerCamera

                camera = MicroManagerCamera(self._core(settings.config), settings)
                corner = camera.roi_corner
            case "slmsuite":
                from qsr_drivers.slmsuite import SlmsuiteCamera

                self._quieten_slmsuite()
                camera = SlmsuiteCamera(settings, self._folder)
                corner = camera.roi_corner
            case _:
                camera = self._plugin("camera", settings, Camera, "micromanager", "slmsuite")
                corner = settings.roi[:2] if settings.roi else None
        self._on_exit(camera.close)
        # Frames that have the roi's size already come from a camera that applies it itself.
        if corner and settings.roi and camera.shape != settings.roi[2:]:
            check_region((corner[0], corner[1], *settings.roi[2:]), camera.shape)
        return camera, corner

    def _bare_stage(self, axis: str) -> AxisStage | LimitedStage:
        settings, section = self._bench.stage.by_axis()[axis], f"stage.{axis}"
        if settings.driver == "micromanager":
            from qsr_drivers.micromanager import MicroManagerAxis

            return AxisStage(MicroManagerAxis(self._core(settings.config), settings, axis), settings, section)
        from qsr_drivers.visa import STAGE_DRIVERS, Controllers

        if settings.driver == "simulated":
            from qsr_simulators.instruments import serve_stage

            server = self._cleanup.enter_context(serve_stage(self._simulation(), self._bench, axis))
            settings = dataclasses.replace(settings, driver="gcs", address=server.address, backend="@py")
        if settings.driver not in STAGE_DRIVERS:
            stage = self._plugin(section, settings, Stage, *STAGE_DRIVERS, "micromanager")
            return LimitedStage(stage, settings.limits_mm, section)
        if self._controllers is None:
            self._controllers = Controllers()
            self._on_exit(self._controllers.close)
        return self._controllers.open_stage(settings, section)

    def _quieten_slmsuite(self) -> None:
        from qsr_drivers.slmsuite import quiet_log

        self._cleanup.enter_context(quiet_log())
        self._cleanup.enter_context(shielded_stdout())

    def _simulation(self) -> SimulatedBench:
        if self._simulated is None:
            from qsr_simulators import SimulatedBench

            self._simulated = SimulatedBench(self._bench, real_time=not self._is_virtual)
        return self._simulated

    def _core(self, config: Path | None) -> Any:
        from qsr_drivers.micromanager import load_core

        if config is None:
            raise InputError('The micromanager driver needs your configuration. Add config = "rig.cfg".')
        config = config.resolve()
        if config not in self._cores:
            loaded = ExitStack()
            self._cores[config] = loaded.enter_context(load_core(config))
            self._on_exit(loaded.close)
        return self._cores[config]

    def _plugin(self, section: str, settings: Any, protocol: type, *built_in: str) -> Any:
        if ":" in settings.driver:
            self._cleanup.enter_context(shielded_stdout())
            return open_plugin(settings.driver, settings.options, protocol, self._folder)
        known = [*built_in, "simulated"]
        close = difflib.get_close_matches(settings.driver.lower(), known, n=1)
        raise InputError(
            f"Unknown driver {settings.driver!r} in [{section}]. "
            + (f"Did you mean {close[0]!r}? " if close else "")
            + f'Use one of: {", ".join(known)}, or "module:factory" for your own.'
        )

    def _on_exit(self, action: Callable[[], None]) -> None:
        self._cleanup.callback(
            lambda: close_device(action, may_hang=bool(self._camera and self._camera.is_reading))
        )


def _check_shape(section: str, stated: Shape | None, found: Shape) -> None:
    if stated is None or tuple(stated) == tuple(found):
        return
    remedy = (
        "Rows come first." if tuple(stated) == tuple(found)[::-1] else "Check that it is the right device."
    )
    raise DeviceError(
        f"[{section}] states {stated[0]} rows × {stated[1]} columns, but the device has "
        f"{found[0]} × {found[1]}. {remedy} If the device is right, write shape = [{found[0]}, {found[1]}]."
    )
