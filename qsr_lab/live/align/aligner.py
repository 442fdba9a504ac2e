"""The loop behind `qsr align`: show a pattern, take frames, and say what they show."""

import math
import queue
import threading
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.bench.settings import Bench
from qsr_lab.devices.acquisition import show_settled
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import InputError, QsrError
from qsr_lab.live.align import advice, patterns
from qsr_lab.live.align.patterns import Painter, Pattern
from qsr_lab.live.align.picture import Picture, clipping_level
from qsr_lab.live.align.survey import SHORTEST_CARRIER, Survey, room_around, survey
from qsr_lab.live.align.targets import aimed_state, hologram_pattern
from qsr_lab.optics.geometry import Geometry

_FILL = 0.6
_SHORTEST_MS, _LONGEST_MS = 1e-3, 500.0
_PAUSE_S = 0.05


class View(NamedTuple):
    pixels: Array
    saturation_adu: float
    pattern: Pattern
    exposure_ms: float
    peak: float
    """A share of full scale. With the hologram it leaves out the zero order, which may saturate."""
    focus: float
    """1 for a flawless spot. NaN if it is saturated, and with the hologram."""
    expected: Array
    """(spots, 2): row and column of each of the pattern's spots."""
    found: Array
    """The same as seen, with NaN for a spot that is dark."""
    shares: Array
    """Of the light in all the spots; NaN if one is saturated."""
    survey: Survey | None
    advice: list[str]
    is_calibrated: bool
    """Whether the aim is the bench as it was calibrated."""

    def as_dict(self) -> dict[str, Any]:
        """Ready for JSON: None stands for a number that does not exist."""
        spots = zip(self.pattern.labels, self.expected, self.found, self.shares, strict=True)
        figures = ("offset_px", "radius_scale", "defocus", "efficiency")
        return {
            "pattern": self.pattern.name,
            "exposure_ms": self.exposure_ms,
            "peak": self.peak,
            "focus": _plain(self.focus),
            "spots": [
                {"label": label, "expected": _plain(aim), "found": _plain(seen), "share": _plain(share)}
                for label, aim, seen, share in spots
            ],
            "beams": [
                beam and {name: _plain(getattr(beam, name)) for name in figures}
                for beam in (self.survey.beams if self.survey else ())
            ],
            "advice": self.advice,
        }


class _Stopped(Exception):
    pass


class Aligner:
    """While `views` runs, any other thread may call the other methods. They act before the next frame."""

    def __init__(self, bench: Bench, rig: Rig, pattern: str = "blank") -> None:
        self._bench, self._rig = bench, rig
        self._state = aimed_state(bench, rig)
        system = self._state.system
        regions = patterns.regions_of(system)
        self.pattern_names = patterns.pattern_names(bench)
        self._saturation_adu, self._is_calibrated = self._state.sensor.saturation_adu, self._state.is_measured
        self.run_exposure_ms: float | None = None
        """The last exposure that was set for the hologram."""
        self._painters = [Painter(system, region) for region in regions]
        self._geometry = system.geometry
        self._adviser = advice.Adviser(bench, system.geometry, regions, self._is_calibrated)
        self._requests: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._stopped = threading.Event()
        self._progress: Progress = no_progress
        self._survey: Survey | None = None
        self._is_last = False
        self._wants_open: bool | None = None
        self._zero_order, self._refusal = system.geometry.origin, ""
        self._pattern = self._drawn("blank")
        self.show(pattern)

    def show(self, name: str) -> None:
        patterns.check_pattern(name, self._bench)
        self._requests.put(lambda: self._change_pattern(name))

    def set_exposure(self, exposure_ms: float | None = None) -> None:
        """With None, the one that brings the peak to about 60% of full scale."""
        if exposure_ms is not None and not 0 < exposure_ms < math.inf:
            raise InputError(f"The exposure must be above 0 ms, not {exposure_ms}.")
        self._requests.put(lambda: self._change_exposure(exposure_ms))

    def set_shutter(self, is_open: bool) -> None:
        """Acts even within a survey."""
        self._wants_open = is_open

    def survey(self) -> None:
        """Takes about 12 patterns a reflection, then returns to the pattern and exposure in force."""
        self._requests.put(self._run_survey)

    def finish(self) -> None:
        """End `views` once it has shown what was asked for so far."""
        self._requests.put(lambda: setattr(self, "_is_last", True))

    def stop(self) -> None:
        """End `views` at once, even within a survey."""
        self._stopped.set()

    def views(self, progress: Progress = no_progress) -> Generator[View, None, None]:
        self._progress = progress
        try:
            while not (self._stopped.is_set() or self._is_last):
                while not self._requests.empty():
                    self._requests.get()()
                yield self._view(self._picture())
                self._stopped.wait(_PAUSE_S)
        except _Stopped:
            return
        finally:
            self._work_shutter()

    def _view(self, picture: Picture) -> View:
        pattern, expected = self._pattern, self._expected()
        brightest = picture.brightest()
        places = self._locate(brightest, expected)
        found, shares = np.full(expected.shape, np.nan), np.full(len(expected), np.nan)
        peak, focus, said = 0.0, math.nan, [advice.NO_LIGHT]
        if picture.flood >= 1:
            peak, said = 1.0, advice.on_exposure(1.0)
        elif places is not None:
            for index, place in enumerate(places):
                found[index] = np.nan if (spot := picture.middle(place, 1.5)) is None else spot
            peak = self._peak(picture, places)
            is_rough = pattern.name == "hologram" and self._is_on_a_spot(brightest, places[1:])
            said = self._adviser.on_spot(places[0], is_rough) + advice.on_exposure(peak)
            if peak < 1 and pattern.name != "hologram":
                light = np.array([picture.light(place, 2.0) for place in places])
                shares, focus = light / max(light.sum(), 1e-9), picture.focus(places[light.argmax()])
                if "+x" in pattern.labels:
                    said += self._adviser.on_spill(
                        pattern.region, dict(zip(pattern.labels, shares, strict=True))
                    )
        said += self._adviser.on_survey(self._survey) if self._survey else []
        said += [self._refusal] if self._refusal else []
        frame = picture.pixels, self._saturation_adu, pattern, self._rig.camera.exposure_ms
        return View(*frame, peak, focus, expected, found, shares, self._survey, said, self._is_calibrated)

    def _expected(self) -> Array:
        return self._surveyed(self._pattern.region).to_camera(self._pattern.carriers)

    def _surveyed(self, region: int) -> Geometry:
        """However the camera is turned, which the survey finds."""
        geometry, beams = self._geometry, self._survey.beams if self._survey else ()
        if beams and (beam := beams[region]) and not self._is_calibrated:
            geometry = replace(geometry, matrix=beam.matrix)
        return geometry

    def _locate(self, brightest: Array | None, expected: Array) -> Array | None:
        """The pattern's spots, moved so that one is the brightest and the zero order has moved least."""
        if brightest is None:
            return None
        offsets = expected - expected[0]
        candidates = brightest - offsets
        self._zero_order = candidates[np.linalg.norm(candidates - self._zero_order, axis=1).argmin()]
        return self._zero_order + offsets

    def _is_on_a_spot(self, place: Array | None, spots: Array) -> bool:
        reach_px = 2 * self._geometry.camera_px_per_unit
        return place is not None and np.linalg.norm(spots - place, axis=1).min() < reach_px

    def _peak(self, picture: Picture, places: Array) -> float:
        return picture.peak(places[1:], 2.0) if self._pattern.name == "hologram" else picture.peak(places)

    def _work_shutter(self) -> None:
        if self._wants_open is not None and self._rig.shutter is not None:
            is_open, self._wants_open = self._wants_open, None
            self._rig.shutter.set_open(is_open)

    def _picture(self) -> Picture:
        self._work_shutter()
        if self._stopped.is_set():
            raise _Stopped
        pixels = self._rig.camera.snap()
        stated = self._state.sensor.saturation_adu
        if (level := clipping_level(pixels)) or pixels.max() > self._saturation_adu:
            self._saturation_adu = min(level or stated, stated)
        return Picture(pixels, self._saturation_adu, self._geometry.camera_px_per_unit)

    def _drawn(self, name: str) -> Pattern:
        if name == "hologram":
            system = self._state.system.placed(self._surveyed(-1))
            return hologram_pattern(self._bench, replace(self._state, system=system))
        room = max(room_around(self._geometry.origin, self._geometry), SHORTEST_CARRIER)
        return patterns.draw(name, self._painters, room)

    def _change_pattern(self, name: str) -> None:
        try:
            self._pattern, self._refusal = self._drawn(name), ""
        except QsrError as error:
            self._refusal = f"The hologram cannot be shown. {error}"
        self._display(self._pattern.levels)

    def _display(self, levels: Array) -> None:
        show_settled(self._rig, levels, self._state.settle_ms, self._state.stale_frames)

    def _change_exposure(self, exposure_ms: float | None) -> None:
        def peak(picture: Picture) -> float:
            places = self._locate(picture.brightest(), self._expected())
            return picture.flood if places is None else self._peak(picture, places)

        if exposure_ms is None:
            self._expose(peak)
        else:
            self._use_exposure(exposure_ms)
        if self._pattern.name == "hologram":
            self.run_exposure_ms = self._rig.camera.exposure_ms

    def _use_exposure(self, exposure_ms: float) -> None:
        self._rig.camera.set_exposure(exposure_ms)
        self._rig.camera.snap()  # Some cameras give one more frame at the old exposure.

    def _expose(self, peak_of: Callable[[Picture], float], least: float = 0.85 * _FILL) -> Picture:
        settings, camera = self._bench.camera, self._rig.camera
        longest_ms = settings.max_exposure_ms or max(_LONGEST_MS, settings.exposure_ms)
        for _ in range(12):
            picture, before_ms = self._picture(), camera.exposure_ms
            if least < (peak := peak_of(picture)) < 1.3 * _FILL:
                break
            change = 0.1 if peak >= 1 else _FILL / max(peak, _FILL / 20)
            self._use_exposure(min(max(before_ms * change, _SHORTEST_MS), longest_ms))
            if camera.exposure_ms == before_ms:
                break
        return picture

    def _run_survey(self) -> None:
        exposure_ms, shown = self._rig.camera.exposure_ms, 0

        def peak(picture: Picture) -> float:
            return picture.flood if (spot := picture.brightest()) is None else picture.peak(spot[None])

        def look(levels: Array) -> Picture:
            nonlocal shown
            self._progress("Surveying", min(shown / (13 * len(self._painters)), 0.95))
            shown += 1
            self._display(levels)
            return self._expose(peak, least=0.1)

        try:
            self._survey = survey(look, self._painters, self._geometry)
        finally:
            self._use_exposure(exposure_ms)
        if self._survey.zero_order is not None:
            self._zero_order = self._survey.zero_order
        self._change_pattern(self._pattern.name)
        self._progress("Surveying", 1.0)


def _plain(value: Array | float) -> Any:
    return np.round(value, 4).tolist() if np.isfinite(value).all() else None
