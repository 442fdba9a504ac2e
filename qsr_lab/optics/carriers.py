"""Chooses and checks carriers."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.spot_tails import sign_crosstalk
from qsr_lab.optics.zernike import Mode

MAX_CHANNELS = 64
SPOT_RADIUS = 1.25
MASK_RADIUS = 3.5
"""How far around a spot's centre pixels are read, in λf/R."""

_LEAST_GAP = 2.5
_WIDEST_PITCH = 14.0
_GOOD_PERIOD_PX = 7.0
_LEAST_PERIOD_PX = 3.0
_MOST_SMEAR = 0.2
"""Of a spot by the bandwidth, in λf/R. Lower carriers smear less, but crowd the spots."""
_CROWDED_PITCH = 6.0


def centering_tilt(geometry: Geometry) -> Array:
    """The tilt that puts the zero order on the nearest pixel centre."""
    return geometry.to_carrier(np.rint(geometry.origin))


def snap_to_pixels(carriers: Array, geometry: Geometry) -> Array:
    tilt = centering_tilt(geometry)
    return geometry.to_carrier(np.rint(geometry.to_camera(carriers + tilt))) - tilt


def choose_carriers(
    modes: tuple[Mode, ...],
    weights: tuple[float, ...],
    geometry: Geometry,
    bad_pixels: Array,
    bandwidth: float = 0.0,
) -> Array:
    """Carriers as far apart as the SLM's sampling and the sensor allow, on good pixels' centres.

    They start from sites (i, j) of a square lattice with i + j odd. Every even mixing product then
    lands on a site with i + j even, a whole pitch away.
    """
    sites = _odd_sites(len(modes))
    sharp = _sharp_length(bandwidth) / np.linalg.norm(sites, axis=1).max()
    pitch = min(_widest_pitch(sites, geometry), max(sharp, _CROWDED_PITCH))
    random, nudge = np.random.default_rng(0), min(0.5, pitch / 12)
    best = snap_to_pixels(pitch * sites, geometry)
    # Only plain modes, and only a few, gain from the search for low crosstalk.
    is_tuned = len(modes) <= 8 and all(len(mode) == 1 for mode in modes)
    for reach in nudge * np.array([1, 0.5, 0.3, 0.3] if is_tuned else [1]):
        moves = random.uniform(-reach, reach, (300, *sites.shape))
        moves[0] = 0
        candidates = snap_to_pixels(
            pitch * sites + np.clip(best + moves - pitch * sites, -nudge, nudge), geometry
        )
        pixels = _spot_pixels(candidates, geometry)
        is_usable = geometry.on_sensor(pixels, _margin_px(SPOT_RADIUS, geometry)).all(axis=1)
        is_usable &= ~np.isin(pixels @ [1 << 20, 1], bad_pixels @ [1 << 20, 1]).any(axis=1)
        if not is_usable.any():
            raise InputError(
                "Every choice of carriers puts a spot on a bad pixel. Use another part of the sensor."
            )
        candidates = candidates[is_usable]
        best = candidates[np.argmin(sign_crosstalk(candidates, modes, weights)) if is_tuned else 0]
    return best


def further_carrier(carriers: Array, geometry: Geometry, bad_pixels: Array) -> Array:
    """One more carrier, whose spots and mixing products keep as clear as can be of all the others."""
    longest = np.linalg.norm(carriers, axis=1).max()
    x, y = np.mgrid[-1.4:1.4:57j, 0:1.4:29j].reshape(2, -1) * longest
    candidates = snap_to_pixels(np.column_stack([x, y])[:, None], geometry)
    pixels = _spot_pixels(candidates, geometry)
    is_usable = geometry.on_sensor(pixels, _margin_px(SPOT_RADIUS, geometry)).all(axis=1)
    is_usable &= ~np.isin(pixels @ [1 << 20, 1], bad_pixels @ [1 << 20, 1]).any(axis=1)
    is_usable &= np.abs(candidates[:, 0]).max(axis=1) <= 1.1 * np.abs(carriers).max()
    spots = np.vstack([carriers, -carriers])
    products = (spots[:, None] + spots).reshape(-1, 2)

    def tails(places: Array, others: Array) -> Array:
        """An Airy tail's power falls as the cube of the distance."""
        return ((np.linalg.norm(places - others, axis=-1) + 1e-3) ** -3).sum(axis=-1)

    # Its mixing product with one spot meets another wherever it meets their own product.
    light = tails(candidates, spots) + 0.1 * tails(candidates, products) + 0.05 * tails(2 * candidates, spots)
    light += 20 * tails(candidates, np.zeros((1, 2)))
    best = candidates[np.argmin(np.where(is_usable, light, np.inf)), 0]
    if not is_usable.any() or np.linalg.norm(np.vstack([spots, products]) - best, axis=1).min() < _LEAST_GAP:
        raise InputError(f"There is no room for the focus channel. {_room(geometry)}")
    return best


def _sharp_length(bandwidth: float) -> float:
    return _MOST_SMEAR / bandwidth if bandwidth else np.inf


def _widest_pitch(sites: Array, geometry: Geometry) -> float:
    for period_px in (_GOOD_PERIOD_PX, _LEAST_PERIOD_PX + 1):
        widest = min(_WIDEST_PITCH, geometry.pupil_radius_px / period_px / np.abs(sites).max())
        for pitch in np.arange(widest, _LEAST_GAP + 1, -0.05):
            pixels = _spot_pixels(snap_to_pixels(pitch * sites, geometry), geometry)
            if geometry.on_sensor(pixels, _margin_px(SPOT_RADIUS + 0.3, geometry)).all():
                return float(pitch)
    raise InputError(f"There is no room for {len(sites)} spot pairs. {_room(geometry)}")


def _spot_pixels(carriers: Array, geometry: Geometry) -> Array:
    both = np.concatenate([carriers, -carriers], axis=-2)
    return np.rint(geometry.to_camera(centering_tilt(geometry) + both)).astype(int)


def choose_mask_carrier(geometry: Geometry, bandwidth: float = 0.0) -> Array:
    """One carrier that takes a mask's pattern clear of the light that the SLM does not modulate."""
    for length in np.arange(
        max(min(14.0, geometry.pupil_radius_px / 13, _sharp_length(bandwidth)), 8.0),
        MASK_RADIUS + _LEAST_GAP,
        -0.25,
    ):
        for angle in 0.6 + np.pi / 2 * np.arange(4):
            carrier = snap_to_pixels(length * np.array([[np.cos(angle), np.sin(angle)]]), geometry)
            if geometry.on_sensor(_spot_pixels(carrier, geometry)[0], _margin_px(MASK_RADIUS, geometry)):
                return carrier
    raise InputError(f"There is no room for the mask's pattern beside the zero order. {_room(geometry)}")


def check_carriers(carriers: Array, geometry: Geometry, is_blazed: bool, mixes: bool) -> None:
    """Refuse a user's carriers if they cannot work. `mixes` is whether the SLM makes mixing products."""
    remedy = "Change hologram.carriers, or remove them to have them chosen."
    radius = MASK_RADIUS if is_blazed else SPOT_RADIUS
    spots = carriers if is_blazed else np.vstack([carriers, -carriers])
    products = (spots[:, None] + spots).reshape(-1, 2) if mixes and not is_blazed else np.empty((0, 2))
    for index, spot in enumerate(spots):
        name = f"carrier {carriers[index % len(carriers)].round(2).tolist()}"
        pixel = _spot_pixels(spot[None], geometry)[0]
        if np.abs(spot).max() * _LEAST_PERIOD_PX > geometry.pupil_radius_px:
            raise InputError(
                f"The {name} is too fine for the SLM's pixels; "
                f"the limit is {geometry.pupil_radius_px / _LEAST_PERIOD_PX:.1f} cycles per pupil radius. "
                + remedy
            )
        if not geometry.on_sensor(pixel, _margin_px(radius, geometry)):
            raise InputError(
                f"A spot of {name} is off the sensor or too near its edge: row {pixel[0]:.0f}, "
                f"column {pixel[1]:.0f} of {geometry.camera_shape[0]} × {geometry.camera_shape[1]}. {remedy}"
            )
        neighbours = {
            "the zero order": np.zeros((1, 2)),
            "another spot": np.delete(spots, index, axis=0),
            "a mixing product (the sum or difference of two carriers)": products,
        }
        for neighbour, places in neighbours.items():
            if (np.linalg.norm(places - spot, axis=1) < _LEAST_GAP - SPOT_RADIUS + radius).any():
                raise InputError(f"A spot of {name} overlaps {neighbour}. {remedy}")


def _odd_sites(count: int) -> Array:
    first = [(2, 1), (1, 2), (-1, 2), (-2, 1)]
    half_plane = [(i, j) for j in range(10) for i in range(-9, 10) if (i + j) % 2 and (j > 0 or i > 0)]
    # The sites next to the zero order come last: its tail is brightest there.
    rest = sorted(set(half_plane) - set(first), key=lambda s: (abs(s[0]) + abs(s[1]) == 1, np.hypot(*s), s))
    return np.array((first + rest)[:count], dtype=float)


def _margin_px(radius: float, geometry: Geometry) -> float:
    return radius * geometry.camera_px_per_unit + 2


def _room(geometry: Geometry) -> str:
    rows, columns = np.array(geometry.camera_shape) / geometry.camera_px_per_unit
    return (
        f"The sensor spans {rows:.0f} × {columns:.0f} λf/R and the pupil's radius is "
        f"{geometry.pupil_radius_px:.0f} SLM pixels. "
        "Use a shorter lens, a larger pupil or more of the sensor."
    )
