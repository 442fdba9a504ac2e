"""The Cramér-Rao bound that a phase mask gives on a camera, and its gradient with respect to the mask."""

from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fisher import QFI
from qsr_lab.optics.carriers import MASK_RADIUS
from qsr_lab.optics.geometry import source_phase

GRID = np.linspace(-1, 1, 57)
"""u along each side of the mask."""
_SHARPNESS = 8
_PRODUCT_RULE = np.array([1, 2, 2, 2], dtype=np.float32)[:, None, None]
"""An intensity is |E|², and each of its three slopes is 2 Re(E* dE)."""
_AXIS_WEIGHTS = np.array([1, 1, 1.08])
"""lz is the fewest σ from zero, where the estimator's variance runs a little above the bound."""


@dataclass(frozen=True)
class Conditions:
    photons: float
    """Reaching the SLM in one frame."""
    camera_px_per_unit: float
    pixel_variance_e2: float
    """Read noise and background."""
    excess_noise_factor: float = 1.0
    tracks_centroid: bool = False


class MaskBound:
    def __init__(self, separations: Array, offsets_px: Array, weights: Array, conditions: Conditions) -> None:
        """Each separation is seen with the pixel grid at its own offset, and counts by its weight."""
        self._conditions, self._weights = conditions, (weights[:, None] * _AXIS_WEIGHTS) ** _SHARPNESS
        # Very fine pixels are read in blocks, as the readout does.
        block = max(int(conditions.camera_px_per_unit / 8), 1)
        pixel, step = block / conditions.camera_px_per_unit, GRID[1] - GRID[0]
        self._noise = block**2 * conditions.pixel_variance_e2 / conditions.excess_noise_factor**2
        self._photons = conditions.photons / conditions.excess_noise_factor**2
        half, parts = int(MASK_RADIUS / pixel), int(np.ceil(pixel / 0.15))
        centers = pixel * np.arange(-half, half + 1)
        samples = (centers[:, None] + pixel * ((np.arange(parts) + 0.5) / parts - 0.5)).ravel()
        transform = np.exp(-2j * np.pi * samples[:, None] * GRID) * np.sqrt(step * pixel / parts)
        self._transform = transform.astype(np.complex64)
        # The mean over a cell is its centre's value plus 1/24 of the second difference.
        cells = np.eye(len(samples)) * 22 / 24 + (np.eye(len(samples), k=1) + np.eye(len(samples), k=-1)) / 24
        self._integrate = cells.reshape(len(centers), parts, -1).sum(axis=1, dtype=np.float32)
        self._is_read = np.hypot(centers, centers[:, None]).ravel() <= MASK_RADIUS

        x, y = GRID, GRID[:, None]
        pupil = np.clip(0.5 + (1 - np.hypot(x, y)) / step, 0, 1)
        slopes = np.array(
            np.broadcast_arrays(1, -2j * np.pi * x, -2j * np.pi * y, -1j * np.pi * (x**2 + y**2))
        )
        centroids = np.pad(pixel * offsets_px, ((0, 0), (0, 1)))
        places = centroids[:, None] + separations[:, None] * np.array([[1], [-1]])
        phases = np.array([[source_phase(r, GRID, GRID) for r in pair] for pair in places])
        # (separation, source, the field and its three derivatives, row, column)
        self._fields = (pupil / np.linalg.norm(pupil) * np.exp(1j * phases)[:, :, None] * slopes).astype(
            np.complex64
        )
        # From each source's image and derivatives to the pair's: lx, ly, lz, flux, cx, cy.
        rows = [(1, -1), (2, -1), (3, -1), (0, 1), (1, 1), (2, 1)][: 6 if conditions.tracks_centroid else 4]
        self._to_pair = np.array(
            [np.outer([0.5, 0.5 * sign], np.eye(4)[term]).ravel() for term, sign in rows]
        )

    def evaluate(self, mask: Array) -> tuple[Array, float, Array]:
        """Variance over QCRB (separations, 3), a smooth maximum of its logarithm, and that one's gradient."""
        pupil = self._fields * np.exp(1j * mask).astype(np.complex64)
        focal = self._transform @ pupil @ self._transform.T
        products = (focal * focal[:, :, :1].conj()).real * _PRODUCT_RULE
        images = self._integrate @ products @ self._integrate.T
        slopes = self._photons * self._to_pair @ images.reshape(len(images), 8, -1)
        variance = np.where(self._is_read, np.abs(slopes[:, 3:4]) + self._noise, np.inf)
        fisher = (slopes / variance) @ slopes.transpose(0, 2, 1)
        covariance = np.linalg.inv(fisher + 1e-9 * np.eye(fisher.shape[1]))[:, :, :3]
        ratios = np.einsum("nii->ni", covariance[:, :3]) * QFI * self._conditions.photons
        total = (self._weights * ratios**_SHARPNESS).sum()

        # The same steps backwards.
        by_variance = self._weights * ratios ** (_SHARPNESS - 1) * QFI * self._conditions.photons / total
        by_fisher = -(covariance * by_variance[:, None]) @ covariance.transpose(0, 2, 1)
        by_slopes = 2 * by_fisher @ (slopes / variance)
        by_slopes[:, 3] -= (by_slopes * slopes / variance).sum(axis=1) / 2
        by_images = (self._photons * self._to_pair.T @ by_slopes).astype(np.float32).reshape(images.shape)
        by_products = self._integrate.T @ by_images @ self._integrate
        by_focal = 2 * by_products * focal[:, :, :1]
        by_focal[:, :, 0] = 2 * (by_products * focal).sum(axis=2)
        by_pupil = self._transform.conj().T @ by_focal @ self._transform.conj()
        return ratios, float(np.log(total) / _SHARPNESS), (by_pupil * pupil.conj()).imag.sum(axis=(0, 1, 2))
