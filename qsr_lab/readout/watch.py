"""Watches the residuals of many frames for a change of the bench that one frame's misfit cannot show.

The error that a change is found to make widens the intervals. Once it is large, the status names the change.
"""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation import statuses
from qsr_lab.estimation.caveats import add_error
from qsr_lab.estimation.fits import FIT, slot
from qsr_lab.estimation.result import ADVICE, Estimate
from qsr_lab.readout.changes import SignatureBook, Signatures
from qsr_lab.readout.diagnosis import diagnose
from qsr_lab.readout.noise import NoiseCheck
from qsr_lab.readout.readout import Readout
from qsr_lab.readout.verdict import CLEAR, Verdict

_STATUS, _FLUX = slot("status"), slot("flux")
_WITH_RESIDUALS = (statuses.OK, statuses.SIGN_UNSURE, statuses.RATIO_UNSURE, statuses.POOR_FIT)
_MEMORY_FRAMES, _JUDGED_EVERY = 512, 16
_TOLERATED = np.array([0.002, 0.002, 0.005])
_SMALL_L = np.array([0.05, 0.05, 0.12])
"""An error in l is tolerated up to the first. Below the second, it is judged in l²."""
_LEAST_FIELD_ERROR, _FIELD_PER_SYSTEMATIC = 5e-4, 5.0
"""What calibration leaves along any one signature, as a share of the brightest value's field."""
_LEFT_AT_ZERO = 0.15
"""In one frame's σ. Fits that often stop at l = 0 leave residuals of one sign, which do not average away."""
_DEPTH_CALIBRATED, _DEPTH_FOLLOWED = 0.02, 0.06
_DEPTH_ERROR = np.array([0.01, 0.01, 0.2])
"""In l², per square of a lasting change in the SLM's depth: the response follows it only to second order."""


class Watch:
    """One run's memory. Give it the frames in order."""

    def __init__(self, readout: Readout, book: SignatureBook) -> None:
        self._readout, self._book = readout, book
        self._residuals = np.zeros(len(readout.estimator.pixels))
        self._noise, systematic = NoiseCheck(), readout.estimator.systematic
        lateral = max(systematic.linear[:2]) if systematic else 0.0
        self._field_error = max(_LEAST_FIELD_ERROR, _FIELD_PER_SYSTEMATIC * lateral)
        self._signatures: Signatures | None = None
        self._frames = self._since_judged = 0
        self._mean, self._depth = np.zeros(0), 0.0
        self._detail, self._last_flux = "", 0.0
        self.verdict, self.fit = CLEAR, np.zeros(0)
        """Of the last frame. The fit is as `Readout.fit` gave it."""

    @property
    def remedy(self) -> str:
        """For the last frame's verdict, with the size of the change."""
        return f"{ADVICE[self.verdict.status]} {self._detail}".strip() if self.verdict.status else ""

    def estimate(
        self,
        values: Array,
        number: int = 0,
        *,
        steering: tuple[float, float] = (0.0, 0.0),
        verdict: Verdict | None = None,
    ) -> Estimate:
        """A `verdict` from a recording stands in for watching again."""
        fit = self.fit = self._readout.fit(values, residuals=self._residuals)
        status = fit[_STATUS]
        if verdict is not None:
            self.verdict = verdict
        # The same frame once more is no new evidence.
        elif status in _WITH_RESIDUALS and self._readout.is_trusted and fit[_FLUX] != self._last_flux:
            self._last_flux = fit[_FLUX]
            self._take(fit.view(FIT)[0])
        if self.verdict is CLEAR or status not in _WITH_RESIDUALS:
            return self._readout.described(fit, values, number, steering)
        fit = fit.copy()
        add_error(fit.view(FIT), np.array(self.verdict.error))
        estimate = self._readout.described(fit, values, number, steering)
        # A frame that fits nothing keeps the status that programs know, unless every pixel names the cause.
        is_named = self.verdict.status and (status != statuses.POOR_FIT or not self._readout.estimator.checks)
        return estimate._replace(status=self.verdict.status) if is_named else estimate

    def _take(self, fit: np.void) -> None:
        is_due = self._since_judged + 1 >= min(self._frames / 2, _JUDGED_EVERY)
        signatures = self._signatures
        # A misfit's numbers are too unsteady to choose new signatures by.
        if signatures is None or (is_due and fit["status"] != statuses.POOR_FIT):
            signatures = self._book.near(fit)
        if signatures is not self._signatures:
            self._signatures, self._frames = signatures, 0
        brightness = fit["photons"] / signatures.photons
        self._noise.add(
            self._residuals, fit["photons"], fit["mirror"] if self._readout.estimator.checks else 0
        )
        components = signatures.projection @ self._residuals / brightness
        if self._frames:
            news = components - self._mean
            freedom = len(news)
            # A bump makes the earlier frames worthless.
            if news @ news * min(brightness, 1) ** 2 > (1 + 1 / self._frames) * (
                2 * freedom + 12 * freedom**0.5 + 12
            ):
                self._frames, is_due = 0, True
        self._frames = min(self._frames + 1, _MEMORY_FRAMES)
        self._mean = (
            components if self._frames == 1 else self._mean + (components - self._mean) / self._frames
        )
        self._depth += (fit["depth"] - self._depth) / self._frames
        self._since_judged += 1
        if is_due or self._frames == 1:
            self._since_judged, self.verdict = 0, self._judged(signatures, fit)

    def _judged(self, signatures: Signatures, fit: np.void) -> Verdict:
        estimator, self._detail = self._readout.estimator, ""
        brightness = min(fit["photons"] / signatures.photons, 1)
        noise = 1 / (self._frames * brightness**2) + 4 * self._field_error**2 * signatures.peak
        if estimator.scene.count == 2 and (signatures.l**2 < 4 * signatures.sigma).any():
            noise += _LEFT_AT_ZERO**2
        found, is_misfit = diagnose(signatures, self._mean, noise), fit["status"] == statuses.POOR_FIT
        # Any large change unsettles the fit, which then looks noisy and drags the depth along.
        is_explained = is_misfit and found and self._explains(signatures)
        if (ratio := self._noise.changed(estimator, signatures, fit)) and not is_explained:
            self._detail = f"The variance is {ratio:.2g} times that expected."
            return Verdict("camera_changed")
        depth = max(abs(self._depth) - 2 * estimator.depth_rms / self._frames**0.5, 0)
        depth = depth if depth > _DEPTH_CALIBRATED else 0.0
        if depth > _DEPTH_FOLLOWED and not is_explained:
            self._detail = f"It differs by {self._depth:+.0%}."
            return Verdict("slm_changed")
        if not (found or depth):
            return CLEAR
        is_pair, status = estimator.scene.count == 2, ""
        if found:
            tolerated = _TOLERATED * (2 * np.maximum(np.abs(fit["best_l"]), _SMALL_L) if is_pair else 1)
            if is_explained or (not is_misfit and found.is_sure and (found.error > tolerated).any()):
                status, self._detail = found.status, found.size
        x, y, z = (is_pair * np.hypot(found.error if found else 0, _DEPTH_ERROR * depth**2)).tolist()
        return Verdict(status, (x, y, z))

    def _explains(self, signatures: Signatures) -> bool:
        """Whether the signatures hold much of what the last frame's fit left over."""
        excess = (self._residuals**2 / (signatures.variance + 1e-9)).sum() - len(self._residuals)
        # Among a few values, any residuals resemble some signature.
        share = 0.5 if self._readout.estimator.checks else 0.05
        return bool(self._mean @ self._mean > share * excess)
