"""Turns each `driver` of a bench file into an open device.

Drivers are imported on use, so that a bench pays only for the libraries it needs.
"""

from __future__ import annotations

import dataclasses
import difflib
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsr_drivers.foreign import importable, shielded_stdout
from qsr_drivers.levels import CheckedSlm, MirroredSlm
from qsr_drivers.plugin import open_plugin
from qsr_drivers.travel import LimitedStage
from qsr_lab.arrays import Shape
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.protocols import SLM, Camera, Clock, PowerMeter, Shutter, Stage
from qsr_lab.errors import DeviceError, InputError, QsrWarning

if TYPE_CHECKING:
    from qsr_drivers.visa import Controllers, VisaStage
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

                slm = open_monitor(settings)
            case "slmpy":
                from qsr_drivers.screens import open_slmpy

                with importable(self._folder):
                    slm = open_slmpy(settings)
            case _:
                own = self._plugin("slm", settings, SLM, "micromanager", "monitor", "slmpy")
                slm = CheckedSlm(own, settings.bits)
        self._on_exit(slm.close)
        _check_shape("slm", settings.shape, slm.shape)
        if self._bench.camera.driver == "simulated" and not self._is_virtual:
            self._bench = dataclasses.replace(self._bench, slm=dataclasses.replace(settings, shape=slm.shape))
            return MirroredSlm(slm, self._simulation().slm)
        return slm

    def camera(self) -> Camera:
        settings = self._bench.camera
        camera: Camera
        match settings.driver:
            case "simulated":
                camera = self._simulation().camera
            case "micromanager":
                from qsr_drivers.micromanager import MicroManagerCamera

                camera = MicroManagerCamera(self._core(settings.config), settings)
            case _:
                camera = self._plugin("camera", settings, Camera, "micromanager")
        self._on_exit(camera.close)
        _check_shape("camera", settings.frame_shape, camera.shape)
        camera.set_exposure(settings.exposure_ms)
        return camera

    def shutter(self, *devices: Camera | SLM | None) -> Shutter | None:
        """The shutter that comes with the first of `devices` that has one, opened."""
        candidates = [getattr(device, "shutter", None) for device in devices]
        if self._bench.camera.driver == "simulated":
            candidates.insert(0, self._simulation().shutter)
        shutter = next((found for found in candidates if found is not None), None)
        if shutter is not None:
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

    def stage(self, axis: str) -> VisaStage | LimitedStage:
        from qsr_drivers.visa import STAGE_DRIVERS, Controllers

        settings, section = self._bench.stage.by_axis()[axis], f"stage.{axis}"
        if settings.driver == "simulated":
            from qsr_simulators.instruments import serve_stage

            server = self._cleanup.enter_context(serve_stage(self._simulation(), self._bench, axis))
            settings = dataclasses.replace(settings, driver="gcs", address=server.address, backend="@py")
        if settings.driver not in STAGE_DRIVERS:
            stage = self._plugin(section, settings, Stage, *STAGE_DRIVERS)
            self._on_exit(stage.close)
            return LimitedStage(stage, settings.limits_mm, section)
        if self._controllers is None:
            self._controllers = Controllers()
            self._on_exit(self._controllers.close)
        return self._controllers.open_stage(settings, section)

    def clock(self) -> Clock:
        return self._simulation().clock if self._is_virtual else time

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
            self._cores[config] = self._cleanup.enter_context(load_core(config))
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
        def attempt() -> None:
            # A device that will not close must not hide the error that ended the run.
            try:
                action()
            except DeviceError as error:
                warnings.warn(f"While closing the devices: {error}", QsrWarning, stacklevel=2)

        self._cleanup.callback(attempt)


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
