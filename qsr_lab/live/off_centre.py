"""Which way the sources lie when no fit can tell, from where the light falls round the first spot."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.state import BenchState
from qsr_lab.extraction.layout import Layout

_LEAST_OFFSET = 0.1


def off_centre_remark(state: BenchState, layout: Layout, on_axis: Array, frame: Array) -> str:
    """Empty unless the spot is plainly there, and plainly off its place.

    `on_axis` is the light of a source there, in the layout's pixels.
    """
    geometry = state.system.geometry
    window = layout.windows[0]
    pixels, dark = layout.pixels[window], frame[tuple(layout.dark_pixels.T)].astype(float)
    is_good = ~state.sensor.is_bad(pixels)
    seen = np.nan_to_num(frame[tuple(pixels.T)] - np.nanmedian(dark)) * is_good
    if not np.sort(seen)[-3] > 20 * max(np.nanmedian(abs(dark - np.nanmedian(dark))), 1):
        return ""
    expected = on_axis[window] * is_good
    # Squares favour the peak over the tails, which the window cuts off unevenly.
    there, here = (np.average(pixels, axis=0, weights=light.clip(0) ** 2) for light in (seen, expected))
    place = geometry.to_carrier(here) - geometry.to_carrier(there)  # A source at r appears at -r.
    ways = [
        f"{'+-'[int(c > 0)]}{axis}" for axis, c in zip("xy", place, strict=True) if abs(c) > _LEAST_OFFSET
    ]
    if not ways:
        return ""
    x, y = place
    return f"The light is centred near x = {x:+z.1f}, y = {y:+z.1f}: move towards {' and '.join(ways)}."
