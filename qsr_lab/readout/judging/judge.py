"""Decides, every few frames, whether the bench has changed, by how much, and what to call it."""

from itertools import takewhile

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation import statuses
from qsr_lab.readout.changes import ChangeModel
from qsr_lab.readout.judging.diagnosis import Diagnosis, diagnose, round_spread
from qsr_lab.readout.judging.evidence import Evidence
from qsr_lab.readout.judging.history import VALUES_KEPT, History
from qsr_lab.readout.judging.noise import NoiseCheck
from qsr_lab.readout.judging.signatures import Signatures
from qsr_lab.readout.judging.vibration import Vibration
from qsr_lab.readout.motion import followed_axes
from qsr_lab.readout.verdict import CLEAR, TOLERATED, UNEXPLAINED, Verdict

_JUDGED_EVERY, _DIAGNOSED_EVERY = VALUES_KEPT, 256
_FRAMES_PER_SCENE, _SCENES_IN_HAND = 200, 4
"""A new scene's signatures take some milliseconds. This keeps such frames rare, however the scene changes."""
_FRAMES_TO_CLEAR = 8
"""A stored verdict, or a faint one from another scene, stands until there are this many frames."""
_SMALL_L = np.array([0.05, 0.05, 0.12])
"""Below this, an error is judged in l² rather than in l."""
_LEAST_FIELD_ERROR, _FIELD_PER_SYSTEMATIC = 5e-4, 5.0
"""What calibration leaves along any one signature, as a share of the brightest value's field."""
_LEFT_AT_ZERO = 0.15
"""In one frame's σ. Fits that often stop at l = 0 leave residuals of one sign, which do not average away."""
_DEPTH_CALIBRATED, _DEPTH_FOLLOWED = 0.02, 0.06
_DEPTH_ERROR = np.array([0.01, 0.01, 0.2])
"""In l², per square of a lasting change in the SLM's depth: the response follows it only to second order."""
_HYSTERESIS = 0.7
_ALIASING = 2
"""Vibration is named at this much less error than other changes, since it may be faster than it looks."""
_LIKE_A_SIZE = ("size_changed", "vibration", "further_source", "ratio_changed", UNEXPLAINED)


class Judge:
    def __init__(self, model: ChangeModel, referenced: Array) -> None:
        """`referenced` (3,) is the centroid's Allan variance in the reference run, or zeros."""
        measurement = self._measurement = model.measurement
        self._model, self._history = model, History(len(measurement.pixels))
        self._is_pair, self._is_free = measurement.scene.count == 2, measurement.scene.l_limits > 0
        self._noise = NoiseCheck(measurement)
        self._vibration = Vibration(followed_axes(measurement) & self._is_pair, referenced)
        lateral = max(measurement.systematic.linear[:2]) if measurement.systematic else 0.0
        self._field_error = max(_LEAST_FIELD_ERROR, _FIELD_PER_SYSTEMATIC * lateral)
        self._evidence: Evidence | None = None
        self._found: Diagnosis | None = None
        self._next_diagnosis = self._waiting = self._due = self._kept_until = 0
        self._noise_checked_at, self._noise_ratio, self._shaking = 0, 0.0, np.zeros(3)
        self._scene_credit, self._was_away = float(_SCENES_IN_HAND), False
        self._is_concluding = False
        self._newest: tuple[int, Array, Array, Array, tuple[float, float]] | None = None
        self.verdict, self.detail = CLEAR, ""
        """The detail gives the change's size, in words."""

    def adopt(self, verdict: Verdict) -> None:
        """One that was reached from frames that this judge has not seen."""
        if verdict != self.verdict:
            self.verdict, self.detail, self._kept_until = verdict, "", self._history.count + _FRAMES_TO_CLEAR

    def add(
        self, number: int, fit: Array, values: Array, residuals: Array, steering: tuple[float, float]
    ) -> None:
        """A frame that has residuals, which must stay as they are until `catch_up`.

        `fit` is a flat row of `FIT`.
        """
        evidence, self._newest = self._evidence, (number, fit, values, residuals, steering)
        self._waiting += 1
        is_surprising = evidence is None or (not self._was_away and evidence.is_surprised(residuals))
        if is_surprising or (self._waiting >= self._due and (self._was_away or not self._due)):
            self._history.add(*self._newest)
            self._newest = None
            self._look()

    def catch_up(self) -> None:
        """The work that the newest frame's verdict does not wait for. It must come before any other call."""
        if self._newest is None or (evidence := self._evidence) is None:
            return
        self._history.add(*self._newest)
        self._newest = None
        # A routine look is spread over four frames, so that each part fits between two of them.
        if self._waiting >= self._due:
            self._look(self._is_routine)
        elif self._is_concluding:
            self._conclude(evidence, is_fresh=False)
        elif self._is_routine and self._waiting == self._due - 2:
            self._check_noise(evidence.signatures)
        elif self._is_routine and self._waiting == self._due - 1:
            self._shaking = self._vibration.error(self._history)

    @property
    def _is_routine(self) -> bool:
        return self._due >= _FRAMES_TO_CLEAR and not self._was_away

    def _look(self, is_routine: bool = False) -> None:
        new, self._waiting, self._is_concluding = self._waiting, 0, False
        self._scene_credit = min(self._scene_credit + new / _FRAMES_PER_SCENE, _SCENES_IN_HAND)
        evidence, fits = self._evidence, self._history.fits(new)
        fit = fits[-1]
        # A misfit's numbers are too unsteady to choose new signatures by.
        is_suited = evidence and (fit["status"] == statuses.POOR_FIT or evidence.signatures.suits(fit))
        if not is_suited and self._scene_credit < 1:
            # Another scene's signatures would misjudge the noise.
            self._was_away, self._due = True, _FRAMES_TO_CLEAR
            return
        if evidence is None or not is_suited or self._was_away:
            self._scene_credit -= not is_suited
            signatures = evidence.signatures if evidence and is_suited else Signatures(self._model, fit)
            if evidence and not evidence.shows_in_one_frame:
                self._kept_until = self._history.count + _FRAMES_TO_CLEAR
            evidence = self._evidence = Evidence(signatures, self._history)
            self._was_away = False
            new = 1 + len(list(takewhile(signatures.suits, fits[-2::-1])))
        is_fresh = evidence.update(new)
        self._due = min(evidence.frames // 3, _JUDGED_EVERY)
        self._is_concluding = is_routine and not is_fresh
        if not self._is_concluding:
            self._check_noise(evidence.signatures, new)
            self._shaking = self._vibration.error(self._history)
            self._conclude(evidence, is_fresh)

    def _check_noise(self, signatures: Signatures, most: int = VALUES_KEPT) -> None:
        """Of the frames since the last check."""
        new, self._noise_checked_at = self._history.count - self._noise_checked_at, self._history.count
        self._noise_ratio = self._noise.changed(self._history, min(new, most), signatures)

    def _conclude(self, evidence: Evidence, is_fresh: bool) -> None:
        count, self._is_concluding = self._history.count, False
        # Weighing the causes of a change takes milliseconds, so it waits for clearly more evidence.
        if self._found is None or count >= self._next_diagnosis or is_fresh:
            self._found = self._diagnosed(evidence)
            self._next_diagnosis = count + min(evidence.frames // 2, _DIAGNOSED_EVERY)
        status, error, frames, detail = self._judged(evidence, self._history.fits(1)[0])
        if status or not self.verdict.status or count >= self._kept_until:
            # The evidence ends at the last look.
            began = self._history.first_number(frames + self._waiting)
            onset = self.verdict.onset if self.verdict.status else began
            x, y, z = (error * self._is_free).tolist()
            self.verdict = (
                Verdict(status, (x, y, z), onset if status else -1) if status or x + y + z else CLEAR
            )
            self.detail = detail

    def _judged(self, evidence: Evidence, fit: np.void) -> tuple[str, Array, int, str]:
        """The status, the error in l², over how many frames the change shows, and its size in words."""
        measurement, found, shaking = self._measurement, self._found, self._shaking
        is_misfit = fit["status"] == statuses.POOR_FIT
        # Among a few values, any residuals resemble some signature.
        is_explained = is_misfit and found and found.share > (0.5 if measurement.checks else 0.05)

        depth, depth_sigma = abs(evidence.depth), measurement.depth_rms / evidence.frames**0.5
        lasting = max(depth - 2 * depth_sigma, 0)
        error = np.hypot(_DEPTH_ERROR * lasting**2 * (lasting > _DEPTH_CALIBRATED), shaking)
        error = np.hypot(error, found.error) if found else error
        tolerated = TOLERATED * (2 * np.maximum(np.sqrt(evidence.squares), _SMALL_L) if self._is_pair else 1)
        tolerated *= _HYSTERESIS if self.verdict.status else 1

        # Any large change unsettles the fit, which then looks noisy and drags the depth along.
        if self._noise_ratio and not is_explained:
            detail = f"The variance is {self._noise_ratio:.2g} times that expected."
            return "camera_changed", error, self._noise.frames, detail
        if depth > max(_DEPTH_FOLLOWED, _DEPTH_CALIBRATED + 3 * depth_sigma) and not is_explained:
            return "slm_changed", error, evidence.frames, f"It differs by {evidence.depth:+.0%}."
        if (_ALIASING * shaking > tolerated).any() and not is_explained:
            detail = f"They move by about {shaking.max() ** 0.5:.3f} RMS within an exposure."
            return "vibration", error, self._vibration.frames, detail
        if found and (is_explained or (not is_misfit and found.is_sure and (found.error > tolerated).any())):
            return found.status, error, evidence.frames, found.words
        return "", error, 0, ""

    def _diagnosed(self, evidence: Evidence) -> Diagnosis | None:
        signatures, frames, residuals = evidence.signatures, evidence.frames, evidence.residuals
        floor = 4 * self._field_error**2 * signatures.peak + signatures.nonlinearity**2
        floor += _LEFT_AT_ZERO**2 * signatures.is_near_zero(evidence.squares).any()
        unbiased = signatures.without_bound_bias(residuals * signatures.weights, evidence.squares)
        found = diagnose(signatures, unbiased, evidence.noise + floor, evidence.squares)
        if not self._model.is_detailed or (found and found.is_sure and found.status not in _LIKE_A_SIZE):
            return found
        # Each change of diagonal may have been taken for a break.
        if frames < _FRAMES_TO_CLEAR:
            suited = takewhile(signatures.has_size_of, self._history.fits(_FRAMES_TO_CLEAR)[::-1])
            recent = self._history.residuals(max(frames, len(list(suited))))
            frames, residuals = len(recent), recent.mean(axis=0)
        noise = evidence.noise * evidence.frames / frames + floor
        recent_l = self._history.fits(frames)["best_l"]
        return round_spread(signatures, residuals * signatures.weights, noise, recent_l) or found
