"""Tries every device of a bench, and reports what was found and what is wrong."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from qsr_drivers.contract import CAMERA_CONTRACT, SLM_CONTRACT
from qsr_lab.app.endings import orderly_ending
from qsr_lab.app.opener import DeviceOpener
from qsr_lab.app.probes import (
    Findings,
    probe_camera,
    probe_hologram,
    probe_power_meter,
    probe_slm,
    probe_spots,
)
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.protocols import SLM, Camera
from qsr_lab.errors import DeviceError, QsrError, QsrWarning

_PARTS = ("slm", "camera", "shutter", "power_meter", "hologram", "micromanager")


def check_bench(bench: BenchLike, *, contract: bool = False) -> dict[str, Any]:
    """What `qsr check --json` prints. Needs no calibration, and moves no stage.

    Args:
        bench: A bench, or the path of its file.
        contract: Whether the camera and the SLM also go through the checks that every driver must pass.

    Returns:
        `ok`, and a dictionary for each part with `ok`, `errors` and `warnings` beside what was found.
        A part that the bench lacks is None.
    """
    bench = as_bench(bench)
    parts: dict[str, Findings] = {}
    with orderly_ending(), ExitStack() as cleanup:
        devices = DeviceOpener(bench, cleanup)
        slm, camera = _check_light_path(bench, devices, parts)
        if bench.power_meter:
            with _part(parts, "power_meter", driver=bench.power_meter.driver) as found:
                probe_power_meter(devices.power_meter(), found)
        for axis, settings in bench.stage.by_axis().items():
            with _part(parts, f"stage.{axis}", driver=settings.driver) as found:
                stage = devices.stage(axis)
                found.update(position_mm=float(stage.position_mm()), limits_mm=list(stage.limits_mm))
        if contract and camera and parts["camera"]["ok"]:
            _run_contract(parts, "camera", CAMERA_CONTRACT, camera)
        if contract and slm and parts["slm"]["ok"]:
            _run_contract(parts, "slm", SLM_CONTRACT, slm, bench.slm.bits)
        if versions := devices.micromanager_versions():
            parts["micromanager"] = {"ok": True, **versions, "errors": [], "warnings": []}
    return {
        "ok": all(part["ok"] for part in parts.values()),
        **{name: parts.get(name) for name in _PARTS},
        "stage": {axis: parts[f"stage.{axis}"] for axis in bench.stage.by_axis()},
    }


def _check_light_path(
    bench: Bench, devices: DeviceOpener, parts: dict[str, Findings]
) -> tuple[SLM | None, Camera | None]:
    slm = camera = instrument = pixels = None
    with _part(parts, "slm", driver=bench.slm.driver, shape=None) as found:
        slm = devices.slm()
        probe_slm(slm, bench.slm, found)
    with _part(parts, "camera", driver=bench.camera.driver, shape=None):
        camera = devices.camera()
    slm_shape = slm.shape if slm else bench.slm.shape
    camera_shape = camera.shape if camera else bench.camera.frame_shape
    if slm_shape and camera_shape:
        with _part(parts, "hologram", design=bench.hologram.design) as found:
            instrument = probe_hologram(bench, slm_shape, camera_shape, camera, found)
    # The hologram goes up before the shutter opens: a blank SLM would put all the light in one spot.
    if slm and instrument and parts["slm"]["ok"]:
        with _part(parts, "slm"):
            slm.show(instrument.levels)
    with _part(parts, "shutter", present=False) as found:
        found["present"] = devices.shutter(camera, slm) is not None
    if camera:
        devices.clock().sleep(instrument.state.settle_ms / 1e3 if instrument else 0)
        with _part(parts, "camera") as found:
            pixels = probe_camera(camera, bench.camera, found)
    if instrument and pixels is not None and parts["slm"]["ok"]:
        with _part(parts, "hologram") as found:
            probe_spots(instrument, pixels, found)
    return slm, camera


@contextmanager
def _part(parts: dict[str, Findings], name: str, **known: Any) -> Iterator[Findings]:
    """Files errors and warnings under `name`, so that the remaining devices are still tried."""
    found = parts.setdefault(name, {"ok": True, **known, "errors": [], "warnings": []})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", QsrWarning)
        try:
            yield found
        except QsrError as error:
            found["ok"] = False
            found["errors"].append(str(error))
    found["warnings"] += dict.fromkeys(str(warning.message) for warning in caught)


def _run_contract(
    parts: dict[str, Findings], name: str, checks: Sequence[Callable[..., None]], *arguments: Any
) -> None:
    passed = parts[name]["contract"] = {check.__name__: False for check in checks}
    for check in checks:
        with _part(parts, name):
            try:
                check(*arguments)
            except Exception as error:
                raise DeviceError(f"{check.__name__}: {error}") from error
            passed[check.__name__] = True
