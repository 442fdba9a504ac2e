"""Corrects the light path's model by single frames, each with its own pointing, flux and depth."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from qsr_calibration.fitting.spots.field_model import FieldModel, Pattern, cells_of, grid_size
from qsr_calibration.fitting.spots.frame_states import Frames, Registered, register
from qsr_calibration.fitting.spots.normal_equations import Equations, Prior, SpotEquations
from qsr_calibration.fitting.spots.spot_unknowns import SpotUnknowns
from qsr_lab.arrays import Array
from qsr_lab.extraction.layout import Layout
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.parameters import Unknown

_BEAM = ("center", "radius", "aberration", "apodization")
_PANEL = ("stretch", "obscuration", "crosstalk")
_SMOOTH = ("phase_range", "spectrum", "blur", "halos")
"""Those that need no new field from the panel."""
_LAST_NOLL = 15
_PATTERN_WIDTHS = (1.0, 1.0, 0.1, 1.0)
_ROUGH_ORDERS, _STILL_ORDER, _HIGHEST_ORDER = (4, 4), 8, 16
_ROUGH_ERROR, _FINE_ERROR = 0.01, 0.001
"""Of the model's field, which the weights allow for."""
_COARSEST_DEPTH = 0.015


@dataclass(frozen=True)
class Spread:
    """An incoherent spread of the source along z, as a variance. It is looked for, but not modelled."""

    variance: float
    sigma: float


class FieldFit:
    """Gauss-Newton, on the patterns whose indices each call is given."""

    def __init__(self, path: LightPath, layout: Layout, frames: Frames, gains: Array | None = None) -> None:
        """`gains` (spots, n) are what is known of the pixels' gains beforehand."""
        self.path, self._layout, self._frames, self._size = path, layout, frames, grid_size(path, layout)
        self.place = np.zeros(2)
        """(x, y) at which the source lies on average."""
        self._offsets: dict[Unknown, float] = defaultdict(float)
        """How far each unknown has moved from its prior's mean."""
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
        unknowns, shape = self._unknowns(_BEAM if is_far else _BEAM + _PANEL + _SMOOTH), self.own.gains.shape
        is_outline = np.array([unknown.name in ("center", "radius") for unknown in unknowns])
        last_step = np.zeros(is_outline.sum())
        for _ in range(24 if is_far else 8):
            if is_far:
                self._offsets.clear()
                step = self._step(chosen, unknowns, SpotUnknowns(*shape, (2, 10), sizes=(0.005, 0.02)))
                # What is left of the tail shortens each step, so steps that agree are lengthened.
                if step[is_outline] @ last_step > 0.8 * np.linalg.norm(step[is_outline]) * np.linalg.norm(
                    last_step
                ):
                    self.path = self.path.moved(zip(unknowns, 1.5 * step, strict=True))
                    step *= 2.5
                last_step = step[is_outline]
            else:
                step = self._step(chosen, unknowns, SpotUnknowns(*shape, _ROUGH_ORDERS))
            self._patterns = {}
            if (move := np.abs(step / [unknown.width for unknown in unknowns]).max()) < 0.06:
                break
        return bool(move < 0.5)

    def fit_spots(self, chosen: Array) -> float:
        """One round for each spot's own field and gains. Returns the change, as a share of the field."""
        before = self.own.values
        self._step(chosen, self._unknowns(_SMOOTH), self.own)
        return float(np.sqrt(((self.own.values - before) ** 2).sum(axis=1).mean() / self.brightest))

    def residuals(self, chosen: Array) -> tuple[Array, Array]:
        """(patterns, spots, n) over all frames: measured less fitted photoelectrons, and their variance."""
        self._register(self._model(self._cells), chosen, _FINE_ERROR)
        model, gains, rows = self._model(None), self.pixel_gains, []
        for index in chosen:
            photons = model.photons(self._patterns[index], self.own.errors, self.states[index])
            fitted = np.tensordot(self.fluxes[index], photons + self.own.pedestals[:, None], 1) * gains
            measured, frames = self._frames.electrons[index].sum(axis=0), len(photons)
            rows.append((measured - fitted, frames * self._frames.variance(fitted / frames)))
        residuals, variances = np.swapaxes(rows, 0, 1)
        return residuals, variances

    @property
    def flicker(self) -> float:
        """The RMS change of depth from frame to frame; 0 if there is none, or if the spots hardly show it."""
        flicker = float(self.states[..., 2].std())
        return flicker if self._depth_sigma < min(flicker / 2, _COARSEST_DEPTH) else 0.0

    @property
    def pixel_gains(self) -> Array:
        """(spots, n)."""
        return self._known_gains * (1 + self.own.gains @ self._cells)

    def _model(self, cells: csr_array | None) -> FieldModel:
        return FieldModel(self.path, self.place, self._layout, cells, self._size)

    def _unknowns(self, names: tuple[str, ...]) -> list[Unknown]:
        return [
            Unknown(name, term, 0, parameter.prior or parameter.scale)
            for name in names
            if name != "obscuration" or self.path.aperture.obscuration[0]
            for parameter in [self.path.parameter(name)]
            for term in parameter.terms
            if term <= _LAST_NOLL
        ]

    def _register(self, model: FieldModel, chosen: Array, error: float) -> list[Registered]:
        errors, stray, done = self.own.errors, self.own.pedestals[:, None] * self._sizes, []
        for index in chosen:
            if index not in self._patterns:
                self._patterns[index] = model.pattern(self._frames.points[index], self._frames.levels[index])

            def predict(states: Array, pattern: Pattern = self._patterns[index]) -> tuple[Array, Array]:
                photons, slopes = model.with_slopes(pattern, errors, states)
                return (photons + stray) * (1 + self.own.gains), slopes

            done.append(register(self._summed, index, predict, self.states[index], error))
            self.states[index], self.fluxes[index] = done[-1].states, done[-1].fluxes
        self._depth_sigma = float(np.median([entry.depth_sigma for entry in done]))
        self.brightest = max(float(entry.photons.sum(axis=1).max()) for entry in done)
        return done

    def _step(self, chosen: Array, unknowns: list[Unknown], own: SpotUnknowns) -> Array:
        """Returns the step of `unknowns`. It moves `own` and the patterns' states too, and sets `axial`."""
        is_fine, model = own is self.own, self._model(self._cells)
        registered = self._register(model, chosen, _FINE_ERROR if is_fine else _ROUGH_ERROR)
        equations, prior = (
            self._equations(model, chosen, registered, unknowns, own),
            self._prior(chosen, unknowns),
        )
        axial = len(unknowns)
        solution = equations.solve(own.priors(self.brightest), prior)
        for _ in range(2 * is_fine):
            own.resize(solution.own_steps, solution.decided, self.brightest)
            solution = equations.solve(own.priors(self.brightest), prior)
        self.axial = Spread(*solution.if_freed(axial))
        own.advance(solution.own_steps, *equations.gain_steps(solution))
        return self._move(chosen, unknowns, solution.step[:axial], solution.step[axial + 1 :].reshape(-1, 4))

    def _prior(self, chosen: Array, unknowns: list[Unknown]) -> Prior:
        offsets, widths = [self._offsets[one] for one in unknowns], [one.width for one in unknowns]
        states = np.column_stack([self.states[chosen].mean(axis=1), np.zeros(len(chosen))])
        return Prior(
            np.concatenate([offsets, [0], states.ravel()]),
            np.concatenate([widths, [1e-9], np.tile(_PATTERN_WIDTHS, len(chosen))]),
        )

    def _equations(
        self,
        model: FieldModel,
        chosen: Array,
        registered: list[Registered],
        unknowns: list[Unknown],
        own: SpotUnknowns,
    ) -> Equations:
        errors, states = self.own.errors, self.states[chosen].mean(axis=1)
        shown = [(self._patterns[index], errors, state) for index, state in zip(chosen, states, strict=True)]
        fields = np.stack([model.fields(*one) for one in shown], axis=1)
        shared = np.stack([model.shared_slopes(*one, unknowns) for one in shown], axis=1)
        pointings, points = model.pointings(states), self._frames.points[chosen]
        moving = {
            sign: model.mode_fields(own.counts[0], pointings + sign * points) for sign in set(model.orders)
        }
        still, equations = model.mode_fields(own.counts[1], pointings), Equations()
        for spot, sign in enumerate(model.orders):
            root = np.sqrt([entry.weights[spot] for entry in registered], dtype=float)
            field = (fields[:, :, spot].conj() * root).astype(np.complex64)
            products = [
                sum(map(np.multiply, modes[1:], field[1:]), modes[0] * field[0])
                for modes in (moving[sign], still)
            ]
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

    def _move(self, chosen: Array, unknowns: list[Unknown], step: Array, pattern_steps: Array) -> Array:
        self.states[chosen] += pattern_steps[:, None, :3]
        # The frames' mean pointing and depth belong to the bench.
        mean = self.states[chosen].mean(axis=(0, 1))
        self.states[self.fluxes > 0] -= mean
        self.place = self.place + mean[:2]
        (depth,) = [one for one in self._unknowns(("phase_range",)) if one.term == 1]
        before = self.path
        # A blur acts far from linearly, and cannot fall below none.
        for row, unknown in enumerate(unknowns):
            if unknown.name == "crosstalk":
                least = -(before.panel.crosstalk_px[1 - unknown.term] ** 2)
                step[row] = np.clip(step[row], max(least, -unknown.width), unknown.width)
        for unknown, amount in (changes := [*zip(unknowns, step, strict=True), (depth, mean[2])]):
            self._offsets[unknown] += amount
        self.path = before.moved(changes)
        # The path's depth and the frames' can trade for ever, so only their sum says whether it has settled.
        return step + mean[2] * np.array([one == depth for one in unknowns])
