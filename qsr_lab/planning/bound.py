"""The Cramér-Rao bound that one or more phase masks give on a camera, and its gradient in the masks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array, Vector
from qsr_lab.optics.geometry import to_pupil
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.waves import Axes, even_axis, make_train, propagate

_SHARPNESS = 6
_FOCAL_STEP = 0.14
_MODE_TOLERANCE = 2e-3
_LX, _LY, _LZ, _FLUX, _CX, _CY, _CZ = (1, -1), (2, -1), (3, -1), (0, 1), (1, 1), (2, 1), (3, 1)
"""A pair's slope in each parameter: which of a source's four images, and the second source's sign."""


@dataclass(frozen=True)
class Detection:
    photons: float
    """Reaching the SLM in one frame."""
    pixel: float
    """A side, in λf/R."""
    pixel_variance: float
    """Read noise and background, in e²."""
    radius: float
    """Of the window that is read, in λf/R."""
    tracks_centroid: bool = False
    tracks_focus: bool = False
    excess_noise_factor: float = 1.0
    axes: str = "xyz"
    """Those on which the pair may be separated. The others are known to be 0."""

    @property
    def is_free(self) -> Array:
        return np.array([axis in self.axes for axis in "xyz"])


@dataclass(frozen=True, eq=False)
class Cases:
    """The pairs that masks are judged on."""

    separations: Array
    """(n, 3)."""
    weights: Array
    """(n,): each case's variance is multiplied by this before the worst is taken."""
    signless_weight: float = 0.0
    """That of one more case: the mean of the first four, which are mirror images. It shows what is known
    of |l| without the terms that depend on the signs. Masks that lean on those have false minima."""
    axis_weights: Vector = (1.0, 1.0, 1.0)


class Bound:
    def __init__(
        self,
        path: LightPath,
        grids: Sequence[Axes],
        beam: Array,
        cases: Cases,
        detection: Detection,
        slip: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        """`beam` is the amplitude on the first grid. `slip` moves the other planes by (x, y) pupil radii."""
        self._detection, self._free = detection, np.flatnonzero(detection.is_free)
        weights = np.append(cases.weights, [cases.signless_weight] * bool(cases.signless_weight))
        self._weights = np.outer(weights, np.take(cases.axis_weights, self._free)) ** _SHARPNESS
        qcrb = np.diag(np.linalg.inv(path.quantum_fisher()[np.ix_(self._free, self._free)]))
        self._scale = detection.photons / qcrb
        nu = even_axis(-detection.radius - 0.4, detection.radius + 0.4, _FOCAL_STEP)
        self._train = make_train(
            [grids[0], *((x + slip[0], y + slip[1]) for x, y in grids[1:])], path.axis_walks, (nu, nu)
        )
        self._modes, self._mixing = _source_modes(path, cases, grids[0], beam)
        self._pixels, self._is_read = _pixel_grids(nu, detection, len(self._weights))
        rows = [(_LX, _LY, _LZ)[axis] for axis in self._free] + [_FLUX]
        rows += [_CX, _CY] * detection.tracks_centroid + [_CZ] * detection.tracks_focus
        # An image is |E|², and each of its three slopes is 2 Re(E* dE).
        to_pair = [np.outer([0.5, 0.5 * sign], np.diag([1, 2, 2, 2])[term]).ravel() for term, sign in rows]
        self._to_pair = (detection.photons * np.array(to_pair)).astype(np.float32)
        signs = np.pad(
            np.sign(cases.separations[:4, self._free]),
            ((0, 0), (0, len(rows) - len(self._free))),
            constant_values=1,
        )
        self._to_signless = (signs / 4).astype(np.float32)[..., None, None]

    def of_screens(self, screens: Sequence[Array]) -> tuple[Array, float, list[Array]]:
        """Variance over QCRB (cases, 3; 0 on held axes), a smooth maximum of it, and that one's gradients.

        The first screen includes the beam. A change d of a screen adds Re Σ conj(gradient) d.
        """
        count, detection, free = len(self._mixing), self._detection, len(self._free)
        mixing = self._mixing.reshape(-1, len(self._modes))
        arriving = [self._modes]
        for hop, screen in zip(self._train.hops, screens, strict=True):
            arriving.append(propagate(hop, arriving[-1] * screen))
        modes, side = len(self._modes), arriving[-1].shape[-1]
        focal = (mixing @ arriving[-1].reshape(modes, -1)).reshape(*self._mixing.shape[:-1], -1)
        products = (focal * focal[..., :1, :].conj()).real.sum(axis=1).reshape(count, 8, -1)
        images = (self._to_pair @ products).reshape(count, -1, side, side)
        if is_signless := len(self._weights) > count:
            images = np.concatenate([images, (images[:4] * self._to_signless).sum(axis=0, keepdims=True)])
        across, down = self._pixels
        slopes = (down @ images @ across.swapaxes(2, 3)).reshape(*images.shape[:2], -1)
        flux, excess = free, np.float32(detection.excess_noise_factor**2)
        variance = excess * np.abs(slopes[:, flux, None]) + np.float32(detection.pixel_variance)
        weighted = slopes * (self._is_read / variance)
        fisher = (weighted @ slopes.swapaxes(1, 2)).astype(float)
        covariance = np.linalg.inv(fisher + 1e-9 * np.eye(fisher.shape[1]))[:, :, :free]
        ratios = np.abs(np.einsum("nii->ni", covariance[:, :free])) * self._scale
        total = (self._weights * ratios**_SHARPNESS).sum()
        worst = total ** (1 / _SHARPNESS)

        # The same steps backwards.
        by_variance = worst * self._weights * ratios ** (_SHARPNESS - 1) * self._scale / total
        by_fisher = -(covariance * by_variance[:, None]) @ covariance.swapaxes(1, 2)
        by_slopes = (2 * by_fisher).astype(np.float32) @ weighted
        by_slopes[:, flux] -= (by_slopes * weighted).sum(axis=1) * excess / 2
        by_images = (
            down.swapaxes(2, 3) @ by_slopes.reshape(*images.shape[:2], down.shape[2], down.shape[2]) @ across
        )
        if is_signless:
            by_images[:4] += by_images[count] * self._to_signless
        by_products = (self._to_pair.T @ by_images[:count].reshape(count, -1, side**2)).reshape(
            count, 1, 2, 4, -1
        )
        by_focal = by_products * focal[..., :1, :]
        by_focal[..., 0, :] += (by_products * focal).sum(axis=3)
        by_modes = (mixing.conj().T @ by_focal.reshape(len(mixing), -1)).reshape(modes, side, side)
        returning = self._train.returning(by_modes, screens[1:])
        gradients = [
            (back * forth.conj()).sum(axis=0) for back, forth in zip(returning, arriving, strict=False)
        ]
        return ratios @ np.eye(3)[self._free], float(worst), gradients


def _source_modes(path: LightPath, cases: Cases, axes: Axes, beam: Array) -> tuple[Array, Array]:
    """A few fields, and their weights (cases, emitted, 2, 4, fields) in each source's and its slopes."""
    (x, y), geometry = axes, path.geometry
    phases = geometry.phase_slopes(x, y).reshape(3, -1)
    emitted = path.source.fields(*to_pupil(geometry.stretch, x, y[:, None])).reshape(-1, 1, 1, beam.size)
    places = cases.separations[:, None] * np.array([[1], [-1]])
    waves = np.exp(1j * places @ phases)[:, :, None] * np.vstack([np.ones(beam.size), 1j * phases])
    fields = (waves[:, None] * emitted).reshape(-1, beam.size)
    lit = fields * beam.ravel()
    powers, mixing = np.linalg.eigh(lit @ lit.conj().T)
    mixing = mixing[:, powers > _MODE_TOLERANCE**2 * powers.max()]
    modes = (mixing.conj().T @ fields).reshape(-1, *beam.shape).astype(np.complex64)
    return modes, mixing.astype(np.complex64).reshape(len(places), len(emitted), 2, 4, -1)


def _pixel_grids(nu: Array, detection: Detection, count: int) -> tuple[Array, Array]:
    """For each case, the matrices that integrate over pixels along x and y, and which pixels are read.

    Each case has the pixel grid at another offset, so that no mask relies on a null at a pixel's centre.
    """
    pixel, step = detection.pixel, nu[1] - nu[0]
    offsets = np.outer([0.755, 0.570], np.arange(count)) % 1 - 0.5
    centers = even_axis(-detection.radius, detection.radius, pixel) + pixel * offsets[..., None]
    points, shares = np.polynomial.legendre.leggauss(3 + int(6 * pixel))
    apart = (centers[..., None, None] + points * pixel / 2 - nu[:, None]) / step
    matrices = (np.sinc(apart) * np.exp(-((apart / 5) ** 2)) * (np.abs(apart) < 16)) @ (pixel * shares / 2)
    is_read = np.hypot(centers[0, :, None], centers[1, :, :, None]) <= detection.radius
    return matrices[:, :, None].astype(np.float32), is_read.reshape(count, 1, -1).astype(np.float32)
