"""Fits the pupil and its wavefront to images of one source taken with known extra phases."""

from dataclasses import dataclass

import numpy as np

from qsr_calibration.fitting.pupil_model import FLAT, MODES, NOLL, RADIUS, PupilModel, binned
from qsr_lab.arrays import Array

_PUPIL, _BLUR, _SHIFTS = slice(0, MODES.stop), slice(MODES.stop, MODES.stop + 3), slice(MODES.stop + 3, None)
_MOST_BLUR = 0.02
"""In (λf/R)². Beyond it a blur is no longer its first term."""


@dataclass(frozen=True, eq=False)
class Retrieval:
    parameters: Array
    misfit: float
    """The RMS difference between measured and fitted field amplitudes, as a share of their RMS.

    Only what neighbouring pixels have in common counts, so noise does not.
    """

    @property
    def pupil(self) -> Array:
        return self.parameters[_PUPIL]

    @property
    def blur(self) -> Array:
        """(2, 2): the covariance, along the camera's rows and columns, of what smears every image."""
        down, across, mixed = self.parameters[_BLUR]
        return np.array([[down, mixed], [mixed, across]])

    @property
    def shifts(self) -> Array:
        """(images, 2): where the pointing put each, in λf/R."""
        return self.parameters[_SHIFTS].reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class _Comparison:
    parameters: Array
    cost: float
    focal: Array
    bends: Array
    light: Array
    flux: Array
    fitted: Array
    residual: Array


class Retriever:
    """Each image has a flux, a background and a pointing of its own."""

    def __init__(self, model: PupilModel, images: Array, pointing_rms: float) -> None:
        """`images` are in photoelectrons, infinite where saturated. `pointing_rms` is in λf/R."""
        self._model, self._pointing_rms = model, pointing_rms
        images = binned(images, model.binning)
        self._is_valid = np.isfinite(images)
        images = np.where(self._is_valid, images, 0)
        images = images - np.percentile(images, 10, axis=(1, 2), keepdims=True)
        images = images / np.maximum(images.sum(axis=(1, 2), keepdims=True), 1)
        # Taking the square root evens out shot noise; the floor does so for read noise.
        self._floor = 2e-3 * images.max(axis=(1, 2), keepdims=True) + 1e-12
        self._floor = np.maximum(self._floor, -2 * images.min(axis=(1, 2), keepdims=True))
        self._images, self._roots = images, np.sqrt(images + self._floor)

    def start(self, pupil: Array = FLAT) -> Array:
        return np.pad(pupil, (0, 3 + 2 * len(self._images)))

    def search(self) -> Array:
        """A start for a wavefront that may be far from flat."""
        best = self.start()
        for j, reach in ((4, 4.2), (5, 3), (6, 3), (4, 1.2)):
            trials = np.tile(best, (round(reach / 0.3) + 1, 1))
            trials[:, MODES.start + j - NOLL[0]] += np.linspace(-reach, reach, len(trials))
            best = min(trials, key=lambda trial: self._compare(trial).cost)
        return best

    def fit(
        self, start: Array, last_noll: int = NOLL[-1], *, pupil: bool = True, smear: bool = True
    ) -> Retrieval:
        """Levenberg-Marquardt: on the `pupil`, and on the images' `smear`, which is their blur and shifts."""
        count, damping = MODES.start + last_noll - NOLL[0] + 1, 1e-3
        slots = np.arange(len(start))
        free = np.flatnonzero((slots < count) & pupil | (slots >= MODES.stop) & smear)
        now, is_moving = self._compare(start), slots >= _SHIFTS.start
        for _ in range(40):
            # The pointing's prior is weighed against the misfit that a pixel now has.
            prior = is_moving * now.cost / self._is_valid.sum() / self._pointing_rms**2
            gradient, curvature = self._normal_equations(now, count)
            gradient, curvature = (
                (gradient + prior * now.parameters)[free],
                (curvature + np.diag(prior))[free][:, free],
            )
            before = now.cost + prior @ now.parameters**2
            while damping < 1e3:
                trial = now.parameters.copy()
                trial[free] -= np.linalg.solve(
                    curvature + damping * np.diag(np.diag(curvature) + 1e-9), gradient
                )
                trial[RADIUS], trial[_BLUR] = (
                    np.clip(trial[RADIUS], 0.6, 1.35),
                    trial[_BLUR].clip(-_MOST_BLUR, _MOST_BLUR),
                )
                tried = self._compare(trial)
                if (after := tried.cost + prior @ trial**2) < before:
                    now, damping = tried, damping / 10
                    break
                damping = max(8 * damping, 1e-4)
            if damping >= 1e3 or after > 0.995 * before:
                break
        common = np.sum(now.residual[:, 1:] * now.residual[:, :-1]) / len(self._images)
        return Retrieval(now.parameters, float(np.sqrt(max(common, 0))))

    def _compare(self, parameters: Array) -> _Comparison:
        model = self._model
        focal = model.focal(model.fields(parameters) * model.screens(parameters[_SHIFTS].reshape(-1, 2)))
        samples = focal.real**2 + focal.imag**2
        bends = model.bends(samples)
        light = model.pooled(samples + np.tensordot(model.with_pixel(parameters[_BLUR]), bends, 1))
        total = light.sum(axis=(1, 2), keepdims=True)
        weight = self._is_valid / self._roots
        design = np.stack([light / total * weight, weight], axis=1).reshape(len(light), 2, -1).astype(float)
        wanted = (self._images * weight).reshape(len(light), -1, 1)
        flux, background = np.linalg.solve(design @ design.mT, design @ wanted).transpose(1, 0, 2)[..., None]
        flux = np.abs(flux) / total
        fitted = np.sqrt(np.maximum(flux * light + background + self._floor, self._floor / 10))
        residual = (fitted - self._roots) * self._is_valid
        return _Comparison(
            parameters, float(np.sum(residual**2)), focal, bends, light, flux, fitted, residual
        )

    def _normal_equations(self, at: _Comparison, count: int) -> tuple[Array, Array]:
        """The gradient is exact, by one transform back. The curvature needs only some of the pixels."""
        model, size = self._model, len(at.parameters)
        fields, screens = (
            model.fields(at.parameters, count),
            model.screens(at.parameters[_SHIFTS].reshape(-1, 2)),
        )
        fields = np.concatenate([fields, model.tilts(fields[0])])
        weight = self._is_valid / (2 * at.fitted)
        # Flux and background follow the other parameters, so their directions are projected out.
        nuisance = np.stack([at.light * weight, weight], axis=-1)
        basis = np.linalg.qr(nuisance.reshape(len(weight), -1, 2))[0]
        residual = at.residual.reshape(len(weight), -1, 1)
        residual = (residual - basis @ (basis.mT @ residual)).reshape(weight.shape)
        pull = model.unpooled((residual * at.flux * weight).astype(np.float32))
        blurred = pull + np.tensordot(model.with_pixel(at.parameters[_BLUR]), model.bends(pull), 1)
        on_pupil = model.back(blurred * at.focal.conj()) * screens
        pulls = 2 * (on_pupil.reshape(len(pull), -1) @ fields[1:].reshape(count + 2, -1).T).real
        gradient, curvature = np.zeros(size), np.zeros((size, size))
        gradient[:count], gradient[_SHIFTS] = pulls[:, :count].sum(axis=0), pulls[:, count:].ravel()
        gradient[_BLUR] = np.tensordot(at.bends, pull, 3)

        every = slice(None, None, model.stride)
        some, bends = (..., every, every), model.pooled(at.bends)
        for index, screen in enumerate(screens):
            slopes = np.concatenate([model.coarse_slopes(fields * screen), bends[:, index][some]])
            jacobian = (slopes * (at.flux[index] * weight[index][some])).reshape(len(slopes), -1)
            basis = np.linalg.qr(np.moveaxis(nuisance[index], -1, 0)[some].reshape(2, -1).T)[0]
            jacobian -= jacobian @ basis @ basis.T
            own = _SHIFTS.start + 2 * index
            slots = np.r_[:count, own : own + 2, _BLUR]
            curvature[np.ix_(slots, slots)] += model.stride**2 * jacobian @ jacobian.T
        return gradient, curvature
