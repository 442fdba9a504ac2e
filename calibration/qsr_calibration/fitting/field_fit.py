"""Corrects the light path's model by single frames, each with its own pointing, flux and depth."""

from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.fitting.field_model import FieldModel, Pattern, cells_of
from qsr_calibration.fitting.frame_states import Frames, Registered, register
from qsr_calibration.fitting.normal_equations import Equations, Prior, SpotEquations
from qsr_calibration.fitting.spot_unknowns import SpotUnknowns
from qsr_lab.arrays import Array
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.correction import Correction, Shared
from qsr_lab.optics.light_path import LightPath

_WIDTHS = {
    "pupil": 3.0,
    "crosstalk": 0.15,
    "aberration": 0.3,
    "apodization": 0.2,
    "depth": 0.02,
    "spectrum": 3e-4,
    "blur": 3e-3,
    "halos": 0.03,
}
"""How far each shared unknown is expected to lie from its start."""
_SMOOTH = ["depth", "spectrum", "blur", "halos"]
"""Those that need no new field from the panel."""
_BEAM = ["pupil", "aberration", "apodization"]
_PATTERN_WIDTHS = (1.0, 1.0, 0.1, 1.0)
_ROUGH_ORDERS, _STILL_ORDER, _HIGHEST_ORDER = (4, 4), 8, 16
_ROUGH_ERROR, _FINE_ERROR = 0.01, 0.001
"""Of the model's field, which the weights allow for."""
_COARSEST_DEPTH = 0.015
_LEAST_CROSSTALK_PX = 0.25
"""Less than this leaves a pixel's neighbours untouched, so a fit could not find its way up from there."""


@dataclass(frozen=True)
class Spread:
    """An incoherent spread of the source along z, as a variance. It is looked for, but not modelled."""

    variance: float
    sigma: float


class FieldFit:
    """Gauss-Newton, on the patterns whose indices each call is given."""

    def __init__(
        self, path: LightPath, layout: Layout, frames: Frames, start: Shared, gains: Array | None = None
    ) -> None:
        """`gains` (spots, n) are what is known of the pixels' gains beforehand."""
        self._path, self._layout, self._frames = path, layout, frames
        self._start = self.shared = replace(start, crosstalk=np.maximum(start.crosstalk, _LEAST_CROSSTALK_PX))
        spots, px_per_unit = layout.spots[..., 0].size, path.geometry.camera_px_per_unit
        self._cells = cells_of(layout, px_per_unit)
        self._sizes = self._cells.sum(axis=1)
        # A mode of radial order n sends its light about n / 2π from the spot's centre.
        order = min(round(2 * np.pi * (np.abs(layout.offsets).max() / px_per_unit + 0.35)), _HIGHEST_ORDER)
        self.own = SpotUnknowns(spots, len(self._sizes), (order, _STILL_ORDER))
        self._known_gains = np.ones((spots, len(layout.offsets))) if gains is None else gains
        self._summed = frames.in_cells(self._cells, self._known_gains)
        self._patterns: dict[int, Pattern] = {}
        self.states = np.zeros((*frames.electrons.shape[:2], 3))
        """(patterns, frames, 3): pointing and depth."""
        self.fluxes = np.zeros(frames.electrons.shape[:2])
        self.axial, self._depth_sigma = Spread(0.0, np.inf), np.inf
        self.brightest = 0.0
        """The share of the incident photons in the brightest window."""

    def fit_shared(self, chosen: Array, is_far: bool = False) -> bool:
        """All that the spots share, with their own errors as noise. Returns whether it settled.

        The zero order's tail repeats as the pupil moves by one period of a carrier, and would trap a fit
        that `is_far` from the truth. Such a fit takes all still light as noise, and moves only the beam.
        """
        last_step = np.zeros(3)
        for _ in range(24 if is_far else 8):
            before, shape = self.shared, self.own.gains.shape
            if is_far:
                self._start = before
                self._step(chosen, _BEAM, SpotUnknowns(*shape, (2, 10), sizes=(0.005, 0.02)))
                step = self.shared.pupil - before.pupil
                # What is left of the tail shortens each step, so steps that agree are lengthened.
                if step @ last_step > 0.8 * np.linalg.norm(step) * np.linalg.norm(last_step):
                    beyond = {
                        name: 2.5 * getattr(self.shared, name) - 1.5 * getattr(before, name) for name in _BEAM
                    }
                    self.shared = replace(self.shared, **beyond)
                last_step = step
            else:
                self._step(chosen, list(_WIDTHS), SpotUnknowns(*shape, _ROUGH_ORDERS))
            self._patterns = {}
            move = max(
                np.abs(getattr(self.shared, name) - getattr(before, name)).max() / width
                for name, width in _WIDTHS.items()
            )
            if move < 0.06:
                break
        return bool(move < 0.5)

    def fit_spots(self, chosen: Array) -> float:
        """One round for each spot's own field and gains. Returns the change, as a share of the field."""
        before = self.own.values
        self._step(chosen, _SMOOTH, self.own)
        return float(np.sqrt(((self.own.values - before) ** 2).sum(axis=1).mean() / self.brightest))

    def residuals(self, chosen: Array) -> tuple[Array, Array]:
        """(patterns, spots, n) over all frames: measured less fitted photoelectrons, and their variance."""
        self._register(FieldModel(self._path, self.shared, self._layout, self._cells), chosen, _FINE_ERROR)
        model, gains, rows = FieldModel(self._path, self.shared, self._layout, None), self._pixel_gains(), []
        for index in chosen:
            photons = model.photons(self._patterns[index], self.own.errors, self.states[index])
            fitted = np.tensordot(self.fluxes[index], photons + self.own.pedestals[:, None], 1) * gains
            measured, frames = self._frames.electrons[index].sum(axis=0), len(photons)
            rows.append((measured - fitted, frames * self._frames.variance(fitted / frames)))
        residuals, variances = np.swapaxes(rows, 0, 1)
        return residuals, variances

    def correction(self) -> Correction:
        """Under a real displacement the still light moves too."""
        fields, errors = np.zeros((len(self.own.values), max(self.own.counts)), complex), self.own.errors
        for part in (errors.moving, errors.still):
            fields[:, : part.shape[1]] += part
        flicker = float(self.states[..., 2].std())
        is_seen = self._depth_sigma < min(flicker / 2, _COARSEST_DEPTH)
        return Correction(self.shared, fields, self.own.pedestals, self._pixel_gains(), flicker * is_seen)

    def _pixel_gains(self) -> Array:
        return self._known_gains * (1 + self.own.gains @ self._cells)

    def _register(self, model: FieldModel, chosen: Array, error: float) -> list[Registered]:
        errors, stray, done = self.own.errors, self.own.pedestals[:, None] * self._sizes, []
        for index in chosen:
            # The pupils' grid follows the fitted bandwidth, so it can change between rounds.
            if index not in self._patterns or self._patterns[index].series.shape[-1] != len(model.optics.u):
                self._patterns[index] = model.pattern(self._frames.points[index], self._frames.levels[index])

            def predict(states: Array, pattern: Pattern = self._patterns[index]) -> tuple[Array, Array]:
                photons, slopes = model.with_slopes(pattern, errors, states)
                return (photons + stray) * (1 + self.own.gains), slopes

            done.append(register(self._summed, index, predict, self.states[index], error))
            self.states[index], self.fluxes[index] = done[-1].states, done[-1].fluxes
        self._depth_sigma = float(np.median([entry.depth_sigma for entry in done]))
        self.brightest = max(float(entry.photons.sum(axis=1).max()) for entry in done)
        return done

    def _step(self, chosen: Array, names: list[str], own: SpotUnknowns) -> None:
        """The unknowns besides `own` are the shared ones named, the axial spread, and each pattern's."""
        is_fine, model = own is self.own, FieldModel(self._path, self.shared, self._layout, self._cells)
        registered = self._register(model, chosen, _FINE_ERROR if is_fine else _ROUGH_ERROR)
        equations, prior = self._equations(model, chosen, registered, names, own), self._prior(chosen, names)
        axial = sum(len(getattr(self.shared, name)) for name in names)
        solution = equations.solve(own.priors(self.brightest), prior)
        for _ in range(2 * is_fine):
            own.resize(solution.own_steps, solution.decided, self.brightest)
            solution = equations.solve(own.priors(self.brightest), prior)
        self.axial = Spread(*solution.if_freed(axial))
        own.advance(solution.own_steps, *equations.gain_steps(solution))
        self._move_shared(chosen, names, solution.step[:axial], solution.step[axial + 1 :].reshape(-1, 4))

    def _prior(self, chosen: Array, names: list[str]) -> Prior:
        offsets = [getattr(self.shared, name) - getattr(self._start, name) for name in names]
        widths = np.repeat([_WIDTHS[name] for name in names], [len(offset) for offset in offsets])
        states = np.column_stack([self.states[chosen].mean(axis=1), np.zeros(len(chosen))])
        return Prior(
            np.concatenate([*offsets, [0], states.ravel()]),
            np.concatenate([widths, [1e-9], np.tile(_PATTERN_WIDTHS, len(chosen))]),
        )

    def _equations(
        self,
        model: FieldModel,
        chosen: Array,
        registered: list[Registered],
        names: list[str],
        own: SpotUnknowns,
    ) -> Equations:
        errors, states = self.own.errors, self.states[chosen].mean(axis=1)
        shown = [(self._patterns[index], errors, state) for index, state in zip(chosen, states, strict=True)]
        fields = np.array([model.fields(*one) for one in shown])
        shared = np.stack([model.shared_slopes(*one, names) for one in shown], axis=1)
        pointings, points = states * (1, 1, 0) + np.append(self.shared.place, 0), self._frames.points[chosen]
        moving = {
            sign: model.mode_fields(own.counts[0], pointings + sign * points) for sign in set(model.orders)
        }
        still, equations = model.mode_fields(own.counts[1], pointings), Equations()
        for spot, sign in enumerate(model.orders):
            root = np.sqrt([entry.weights[spot] for entry in registered], dtype=float)
            field = (fields[:, spot].conj() * root).astype(np.complex64)
            products = [moving[sign] * field, still * field]
            slopes = [part for product in products for part in (product.real, -product.imag)]
            equations.add(
                SpotEquations(
                    root * [entry.residuals[spot] for entry in registered],
                    np.concatenate([*slopes, root[None] * self._sizes, root * shared[:, :, spot]]),
                    root[:, None] * [entry.slopes[:, spot] for entry in registered],
                    root * [entry.photons[spot] for entry in registered],
                    own.values.shape[1],
                    Prior(own.gains[spot], np.array(own.gain_spread)),
                )
            )
        return equations

    def _move_shared(self, chosen: Array, names: list[str], step: Array, pattern_steps: Array) -> None:
        parts = np.split(step, np.cumsum([len(getattr(self.shared, name)) for name in names])[:-1])
        moved = {name: getattr(self.shared, name) + part for name, part in zip(names, parts, strict=True)}
        if "crosstalk" in moved:
            now = self.shared.crosstalk
            moved["crosstalk"] = moved["crosstalk"].clip(
                np.maximum(now - 0.2, _LEAST_CROSSTALK_PX), now + 0.2
            )
        self.states[chosen] += pattern_steps[:, None, :3]
        # The frames' mean pointing and depth belong to the bench.
        mean = self.states[chosen].mean(axis=(0, 1))
        self.states[self.fluxes > 0] -= mean
        moved["depth"] = moved.get("depth", self.shared.depth) + mean[2] * np.eye(len(self.shared.depth))[0]
        self.shared = replace(self.shared, **moved, place=self.shared.place + mean[:2])
