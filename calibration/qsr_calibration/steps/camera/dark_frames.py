"""Takes the frames without the source: blocks the beam, or else spreads it out."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from qsr_calibration.probe import Probe, Window, eroded
from qsr_calibration.steps.camera.dark import DarkFrames, Moments, moments
from qsr_calibration.steps.camera.exposure import find_saturation, show_blank, show_disc, shows_light

_FRAMES, _LEAST_FRAMES = 24, 8
_COUNTING_FRAMES = 400
"""They give each pixel's read noise to 3.5%."""
_STACK_MS = 4000.0
"""What the frames beyond the least number may take."""
_SHUTTER_S = 0.2
_MOST_STRAY_ADU = 150.0
"""Saturation is not known yet, and may be as low as 255."""
_UNBLOCKED_OVEREXPOSURE = 30.0
"""Of the focused spot. Spread out, it is a few times past saturation at most."""


def take_darks(probe: Probe, spot: Window, counts_photons: bool = False) -> DarkFrames:
    """Begins at an exposure that shows the light. A camera that `counts_photons` needs far more frames."""

    def take(exposure_ms: float, least: int, most: int, done: float) -> Moments:
        probe.progress("camera: dark frames", done)
        count = int(np.clip((1 + 2 * counts_photons) * _STACK_MS / exposure_ms, least, most))
        return moments((probe.stack(1, probe.region)[0] for _ in range(count)), count, exposure_ms)

    with _beam_blocked(probe):
        probe.flush()
        frame, usual_ms = probe.stack(1, spot)[0], probe.bench.camera.exposure_ms
        if has_beam := shows_light(frame):
            lit_ms = probe.rig.camera.exposure_ms
            filling_ms = find_saturation(probe, spot, float(np.median(frame)), np.zeros(frame.shape, bool))[1]
            usual_ms = min(usual_ms, _UNBLOCKED_OVEREXPOSURE * max(filling_ms, lit_ms))
            show_disc(probe)
        short = take(
            probe.set_shortest_exposure(), _FRAMES, _COUNTING_FRAMES if counts_photons else _FRAMES, 0.1
        )
        usual = longest = take(probe.set_exposure(usual_ms), _FRAMES, _FRAMES, 0.2)
        # Dark current too weak to show now would spoil a later run that exposes for longer.
        room = _MOST_STRAY_ADU / max(float(eroded(usual.mean - short.mean).max()), 1e-9)
        if not has_beam and (longest_ms := min(room * usual_ms, probe.longest_exposure_ms)) > 2 * usual_ms:
            longest = take(probe.set_exposure(longest_ms), _LEAST_FRAMES, _FRAMES, 0.25)
        probe.set_shortest_exposure()
    if has_beam:
        show_blank(probe)
    return DarkFrames(short, usual, longest, has_beam)


@contextmanager
def _beam_blocked(probe: Probe) -> Iterator[None]:
    shutter = probe.rig.shutter
    if shutter is None:
        if probe.ask:
            probe.ask("Block the beam, leaving the room lights as they will be.")
        yield
        if probe.ask:
            probe.ask("Unblock the beam.")
        return
    shutter.set_open(False)
    try:
        probe.rig.clock.sleep(_SHUTTER_S)
        yield
    finally:
        shutter.set_open(True)
        probe.rig.clock.sleep(_SHUTTER_S)
