"""Which of a light path's parameters a fit moves."""

from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.parameters import Unknown
from qsr_lab.optics.zernike import Mode, noll_indices

_FALLOFF = 0.4
"""Each radial order of a wavefront is expected to be this share of the one before."""
_LEAST_OBSCURATION = 0.006
"""Of the pupil's area. A smaller stop is left to the ripples, as dust is."""


def unknowns_of(path: LightPath, *names: str, plane: int = 0, last: int = 1000) -> list[Unknown]:
    """The terms of these parameters up to `last`, each as free as its scale."""
    return [
        Unknown(name, term, plane, parameter.scale * _share(name, term))
        for name in names
        for parameter in [path.parameter(name)]
        for term in parameter.terms
        if term <= last
    ]


def outline_unknowns(path: LightPath, seeks_stop: bool) -> list[Unknown]:
    """The pupil's shape and amplitude. A stop that has not shown yet is fitted only if one `seeks_stop`."""
    stop = ["obscuration"] if seeks_stop or path.aperture.obscuration[0] else []
    return unknowns_of(path, "radius", "stretch", "apodization", *stop)


def train_unknowns(path: LightPath, detail: int) -> list[Unknown]:
    """`detail` runs from 0, the layout and the lowest aberrations, to 2, everything."""
    found = outline_unknowns(path, seeks_stop=detail < 2)
    found += unknowns_of(path, "origin", "matrix", plane=len(path.planes) - 1)
    # Tilts are left out: they only move the next reflection's centre, or the camera's origin.
    found += unknowns_of(path, "aberration", last=(15, 28, 36)[detail])
    for plane in range(len(path.planes)):
        found += unknowns_of(path, "center", plane=plane)
        if plane:
            # High orders here need beams that reach the plane's edges, or they run wild there.
            found += unknowns_of(path, "walk", "figure", plane=plane, last=(15, 15, 28)[detail])
        if detail:
            found += unknowns_of(path, "unmodulated", "phase_range", plane=plane, last=4)
            found += unknowns_of(path, "cover", plane=plane, last=(6, 11)[detail - 1])
    return found + unknowns_of(path, *("crosstalk", "edge", "curve")[: (0, 1, 3)[detail]])


def with_aberration(path: LightPath, mode: Mode) -> LightPath:
    return path.moved((Unknown("aberration", j), rms) for j, rms in mode.items())


def without_faint_stop(path: LightPath) -> LightPath:
    """A fit can only make a stop larger than none, so noise leaves a small one."""
    if path.aperture.obscuration[0] < _LEAST_OBSCURATION:
        return path.with_part("aperture", obscuration=(0.0, 0.0, 0.0))
    return path


def _share(name: str, term: int) -> float:
    return _FALLOFF ** (noll_indices(term)[0] - 2) if name in ("aberration", "figure") else 1.0
