"""Watches the residuals of many frames for a change of the bench that one frame's misfit cannot show.

The error that a change is found to make widens the intervals. Once it is large, the status names the change.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array, Vector
from qsr_lab.estimation import statuses
from qsr_lab.estimation.caveats import add_error
from qsr_lab.estimation.result import ADVICE, Estimate
from qsr_lab.estimation.slots import FIT, slot
from qsr_lab.readout.changes import SignatureBook, Signatures
from qsr_lab.readout.noise import NoiseCheck
from qsr_lab.readout.readout import Readout


class Verdict(NamedTuple):
    status: str = ""
    error: Vector = (0.0, 0.0, 0.0)
    """A standard uncertainty in l², on top of the calibration's."""


CLEAR = Verdict()

_STATUS, _DEPTH = slot("status"), slot("depth")
_WITH_RESIDUALS = (statuses.OK, statuses.SIGN_UNSURE, statuses.RATIO_UNSURE, statuses.POOR_FIT)
_MEMORY_FRAMES, _JUDGED_EVERY = 512, 16
_TOLERATED = np.array([0.002, 0.002, 0.005])
_SMALL_L = np.array([0.05, 0.05, 0.12])
"""An error in l is tolerated up to the first. Below the second, it is judged in l²."""
_CALIBRATED_FIELD = 0.004
"""The error of a good calibration along any one signature, as a share of the brightest value's field."""
_DEPTH_FOLLOWED = 0.08


class Watch:
    """One run's memory. Give it the frames in order."""

    def __init__(self, readout: Readout, book: SignatureBook) -> None:
        self._readout, self._book = readout, book
        self._residuals = np.zeros(len(readout.estimator.pixels))
        self._noise = NoiseCheck()
        self._signatures: Signatures | None = None
        self._frames = self._since_judged = 0
        self._mean, self._depth = np.zeros(0), 0.0
        self._detail = ""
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
        elif status in _WITH_RESIDUALS and self._readout.is_trusted:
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
        if self._signatures is None or is_due:
            # A misfit's numbers are too unsteady to choose new signatures by.
            is_kept = self._signatures is not None and fit["status"] == statuses.POOR_FIT
            if not is_kept and (signatures := self._book.near(fit)) is not self._signatures:
                self._signatures, self._frames = signatures, 0
        signatures = self._signatures
        assert signatures is not None
        brightness = fit["photons"] / signatures.photons
        self._noise.add(self._residuals, fit["photons"])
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
        estimator = self._readout.estimator
        if ratio := self._noise.changed(estimator, signatures, fit):
            self._detail = f"The variance is {ratio:.2g} times that expected."
            return Verdict("camera_changed")
        if abs(self._depth) > _DEPTH_FOLLOWED + 3 * estimator.depth_rms / self._frames**0.5:
            self._detail = f"It differs by {self._depth:+.0%}."
            return Verdict("slm_changed")
        noise = 1 / self._frames + 4 * _CALIBRATED_FIELD**2 * signatures.peak * bool(estimator.systematic)
        freedom = len(self._mean)
        if self._mean @ self._mean < noise * (freedom + 4 * (2 * freedom) ** 0.5 + 4):
            return CLEAR
        status, amounts, variances = _likeliest(signatures, self._mean, noise)
        error = np.abs(amounts @ signatures.slope + amounts**2 @ signatures.bend)
        # First and second order may cancel by chance, and the amounts are noisy.
        error = np.hypot(
            error,
            np.sqrt(
                variances @ (np.abs(signatures.slope) + 2 * np.abs(amounts[:, None] * signatures.bend)) ** 2
            ),
        )
        is_pair = estimator.scene.count == 2
        tolerated = _TOLERATED * (2 * np.maximum(np.abs(fit["best_l"]), _SMALL_L) if is_pair else 1)
        is_large = (
            (error > tolerated).any() or fit["status"] == statuses.POOR_FIT or np.abs(amounts).max() > 4
        )
        self._detail = _sizes(signatures, status, amounts)
        x, y, z = (error * is_pair).tolist()
        return Verdict(status if is_large else "", (x, y, z))


def _likeliest(signatures: Signatures, components: Array, noise: float) -> tuple[str, Array, Array]:
    """The kind of change that best explains the components, and every change's amount and its variance."""
    kinds = np.array([change.status for change in signatures.changes])
    curvature = signatures.components.T @ signatures.components / noise
    pull = components @ signatures.components / noise

    def fitted(kind: str) -> tuple[float, Array, Array]:
        # The suspect may be several steps large, while the others stay small.
        prior = np.where(kinds == kind, 3.0, 0.1) ** 2
        covariance = np.linalg.inv(curvature + np.diag(1 / prior))
        evidence = pull @ covariance @ pull + np.linalg.slogdet(covariance)[1] - np.log(prior).sum()
        return evidence, covariance @ pull, np.diag(covariance)

    fits = {kind: fitted(kind) for kind in dict.fromkeys(kinds.tolist())}
    best = max(fits, key=lambda kind: fits[kind][0])
    return best, *fits[best][1:]


def _sizes(signatures: Signatures, status: str, amounts: Array) -> str:
    sizes: dict[str, float] = defaultdict(float)
    for change, amount in zip(signatures.changes, amounts, strict=True):
        sizes[change.name] += amount * change.step * (change.status == status)
    match status:
        case "off_centre":
            return "They are about {cx:+.3f} off along x, and {cy:+.3f} along y.".format(**sizes)
        case "pupil_moved":
            return "By about {pupil_x:+.1%} of its radius along x, and {pupil_y:+.1%} along y.".format(
                **sizes
            )
        case "aberrated":
            largest = max(sizes, key=lambda name: abs(sizes[name]))
            return f"By about {np.linalg.norm(list(sizes.values())):.2f} rad RMS, mostly {largest}."
    return ""
