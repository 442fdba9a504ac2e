"""Corrects the light path's model by single frames, each with its own pointing, flux and depth."""

from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.field_model import FieldModel, Pattern, SpotErrors, cells_of
from qsr_calibration.frame_states import Frames, Registered, register
from qsr_calibration.normal_equations import Prior, SpotEquations, solve_with_prior
from qsr_lab.arrays import Array
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.correction import Correction, Shared
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.zernike import noll_indices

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
_PATTERN_WIDTHS = (1.0, 1.0, 0.1, 1.0)
_ROUGH_ORDER, _STILL_ORDER, _HIGHEST_ORDER = 4, 8, 16
_COARSEST_DEPTH = 0.015
_LEAST_CROSSTALK_PX = 0.25
"""Less than this leaves a pixel's neighbours untouched, so a fit could not find its way up from there."""


@dataclass(frozen=True)
class Spread:
    """An incoherent spread of the source along z, as a variance, which the model leaves out."""

    variance: float
    sigma: float


class FieldFit:
    def __init__(
        self, path: LightPath, layout: Layout, frames: Frames, start: Shared, gains: Array | None = None
    ) -> None:
        """`gains` (spots, n) are what is known of the pixels' gains beforehand."""
        self._path, self._layout, self._frames = path, layout, frames
        self._cells = cells_of(layout, path.geometry.camera_px_per_unit)
        self._sizes = self._cells.sum(axis=1)
        self._start = self.shared = replace(start, crosstalk=np.maximum(start.crosstalk, _LEAST_CROSSTALK_PX))
        spots, radius = (
            layout.spots[..., 0].size,
            np.abs(layout.offsets).max() / path.geometry.camera_px_per_unit,
        )
        self._order = min(round(2 * np.pi * (radius + 0.35)), _HIGHEST_ORDER)
        self._errors = SpotErrors(
            *(np.zeros((spots, _modes(n)), complex) for n in (self._order, _STILL_ORDER))
        )
        self._pedestals, self._gains = np.zeros(spots), np.zeros((spots, len(self._sizes)))
        self._known_gains = np.ones((spots, len(layout.offsets))) if gains is None else gains
        self._summed = frames.in_cells(self._cells, self._known_gains)
        self._gain_spread, self._sizes_by_order = (
            0.01,
            np.array([[0.02], [0.002]]) * np.ones(_HIGHEST_ORDER + 1),
        )
        self._patterns: dict[int, Pattern] = {}
        self.states = np.zeros((*frames.electrons.shape[:2], 3))
        """(patterns, frames, 3): pointing and depth."""
        self.fluxes = np.zeros(frames.electrons.shape[:2])
        self.axial, self._depth_sigma = Spread(0.0, np.inf), np.inf
        self.brightest = 0.0
        """The share of the incident photons in the brightest window."""

    def fit_shared(self, chosen: Array, rounds: int = 8) -> bool:
        """All that the spots share, with their own errors as noise. Returns whether it settled."""
        for _ in range(rounds):
            self._patterns, before = {}, self.shared
            self._step(chosen, list(_WIDTHS), is_rough=True)
            moves = [
                np.abs(getattr(self.shared, name) - getattr(before, name)).max() / width
                for name, width in _WIDTHS.items()
            ]
            if max(moves) < 0.06:
                break
        self._patterns = {}
        return max(moves) < 0.5

    def fit_spots(self, chosen: Array) -> float:
        """One round for each spot's own field and gains. Returns the change, as a share of the field."""
        before = self._own_values()
        self._step(chosen, _SMOOTH, is_rough=False)
        return float(np.sqrt(((self._own_values() - before) ** 2).sum(axis=1).mean() / self.brightest))

    def residuals(self, chosen: Array) -> tuple[Array, Array]:
        """(patterns, spots, n) over all frames: measured less fitted photoelectrons, and their variance."""
        self._register(self._model(), chosen, self._sizes)
        model, gains, rows = FieldModel(self._path, self.shared, self._layout, None), self._pixel_gains(), []
        for index in chosen:
            photons = model.photons(self._patterns[index], self._errors, self.states[index])
            fitted = np.tensordot(self.fluxes[index], photons + self._pedestals[:, None], 1) * gains
            measured, frames = self._frames.electrons[index].sum(axis=0), len(photons)
            rows.append((measured - fitted, frames * self._frames.variance(fitted / frames)))
        residuals, variances = np.swapaxes(rows, 0, 1)
        return residuals, variances

    def correction(self) -> Correction:
        """Under a real displacement the still light moves too."""
        fields = np.zeros((len(self._pedestals), _modes(max(self._order, _STILL_ORDER))), complex)
        for part in (self._errors.moving, self._errors.still):
            fields[:, : part.shape[1]] += part
        flicker = float(self.states[..., 2].std())
        is_seen = self._depth_sigma < min(flicker / 2, _COARSEST_DEPTH)
        return Correction(self.shared, fields, self._pedestals, self._pixel_gains(), flicker * is_seen)

    @property
    def model_error(self) -> float:
        """The RMS error of the light path's field in one mode, as a share of the brightest spot's."""
        # The lowest modes also trade against the frames' flux and pointing.
        return float(np.sqrt((self._sizes_by_order[:, 2 : _STILL_ORDER + 1] ** 2).sum(axis=0).mean()))

    def _pixel_gains(self) -> Array:
        return self._known_gains * (1 + self._gains @ self._cells)

    def _model(self) -> FieldModel:
        return FieldModel(self._path, self.shared, self._layout, self._cells)

    def _register(
        self, model: FieldModel, chosen: Array, sizes: Array, error: float = 0.002
    ) -> list[Registered]:
        done = []
        for index in chosen:
            if index not in self._patterns:
                self._patterns[index] = model.pattern(self._frames.points[index], self._frames.levels[index])

            def predict(states: Array, pattern: Pattern = self._patterns[index]) -> tuple[Array, Array]:
                photons, slopes = model.with_slopes(pattern, self._errors, states)
                return (photons + self._pedestals[:, None] * sizes) * (1 + self._gains), slopes

            done.append(register(self._summed, index, predict, self.states[index], error))
            self.states[index], self.fluxes[index] = done[-1].states, done[-1].fluxes
        return done

    def _step(self, chosen: Array, names: list[str], is_rough: bool) -> None:
        model = self._model()
        registered = self._register(model, chosen, self._sizes, 0.01 if is_rough else 0.001)
        orders = (_ROUGH_ORDER, _ROUGH_ORDER) if is_rough else (self._order, _STILL_ORDER)
        equations, curvature, pull = self._equations(model, chosen, registered, names, orders)
        self._depth_sigma = float(np.median([entry.depth_sigma for entry in registered]))
        self.brightest = brightest = max(float(entry.photons.sum(axis=1).max()) for entry in registered)
        kinds = np.concatenate([np.full(2 * _modes(order), kind) for kind, order in enumerate(orders)])
        radial = np.concatenate([np.tile(_radial_orders(order), 2) for order in orders])
        own = np.zeros((len(equations), len(kinds) + 1)) if is_rough else self._own_values()
        offsets = [getattr(self.shared, name) - getattr(self._start, name) for name in names]
        shared = np.concatenate(offsets)
        states = self.states[chosen].mean(axis=1)
        rest = Prior(
            np.concatenate([shared, [0], np.column_stack([states, np.zeros(len(states))]).ravel()]),
            np.concatenate(
                [
                    *(
                        np.full(len(offset), _WIDTHS[name])
                        for name, offset in zip(names, offsets, strict=True)
                    ),
                    [1e-9],
                    np.tile(_PATTERN_WIDTHS, len(states)),
                ]
            ),
        )
        for remaining in reversed(range(1 if is_rough else 3)):
            widths = np.append(self._sizes_by_order[kinds, radial] * brightest**0.5, 1e-4 * brightest)
            priors = [Prior(values, widths) for values in own]
            reduced = [curvature.copy(), pull.copy()]
            for spot, prior in zip(equations, priors, strict=True):
                for total, part in zip(reduced, spot.eliminated(prior), strict=True):
                    total -= part
            step, _ = solve_with_prior(reduced[0], reduced[1], rest)
            own_steps, decided = np.swapaxes(
                [spot.own_step(prior, step) for spot, prior in zip(equations, priors, strict=True)], 0, 1
            )
            if remaining:
                self._resize(kinds, radial, (own + own_steps)[:, :-1] / brightest**0.5, decided[:, :-1])
        rest.width[len(shared)] = 1.0
        freed, sigma = solve_with_prior(reduced[0], reduced[1], rest)
        self.axial = Spread(float(freed[len(shared)]), float(sigma[len(shared)]))
        self._move_shared(chosen, names, step[: len(shared)], step[len(shared) + 1 :].reshape(-1, 4)[:, :3])
        if not is_rough:
            self._keep(own + own_steps)
            self._gains += [
                spot.gain_step(own_step, step) for spot, own_step in zip(equations, own_steps, strict=True)
            ]
            decided = 1 - self._gain_spread**-2 / np.array([spot.gain_curvature for spot in equations])
            self._gain_spread = float(np.clip(np.sqrt((self._gains**2).sum() / decided.sum()), 5e-4, 0.03))

    def _equations(
        self,
        model: FieldModel,
        chosen: Array,
        registered: list[Registered],
        names: list[str],
        orders: tuple[int, int],
    ) -> tuple[list[SpotEquations], Array, Array]:
        """Each spot's, and the sum of their curvatures and pulls on the other unknowns."""
        patterns = [self._patterns[index] for index in chosen]
        states = self.states[chosen].mean(axis=1)
        pairs = list(zip(patterns, states, strict=True))
        fields = np.array([model.fields(pattern, self._errors, state) for pattern, state in pairs])
        shared = np.stack(
            [model.shared_slopes(pattern, self._errors, state, names) for pattern, state in pairs], axis=1
        )
        pointings = states * (1, 1, 0) + np.append(self.shared.place, 0)
        points = self._frames.points[chosen]

        def modes(order: int, places: Array) -> Array:
            return np.stack([model.mode_fields(_modes(order), place) for place in places], axis=1)

        still = modes(orders[1], pointings)
        moving = {sign: modes(orders[0], pointings + sign * points) for sign in set(model.orders.tolist())}
        residuals, photons, weights, slopes = (
            np.array([getattr(entry, name) for entry in registered])
            for name in ("residuals", "photons", "weights", "slopes")
        )
        equations, curvature, pull = [], np.zeros(()), np.zeros(())
        for spot, sign in enumerate(model.orders.tolist()):
            root = np.sqrt(weights[:, spot].astype(float))
            field = (fields[:, spot].conj() * root).astype(np.complex64)
            own = [
                part
                for basis in (moving[sign], still)
                for product in [basis * field]
                for part in (product.real, -product.imag)
            ]
            own.append((self._sizes * root)[None])
            equations.append(
                SpotEquations(
                    residuals[:, spot] * root,
                    np.concatenate([*own, shared[:, :, spot] * root]),
                    slopes[:, :, spot].swapaxes(0, 1) * root,
                    photons[:, spot] * root,
                    sum(map(len, own)),
                    Prior(self._gains[spot], np.array(self._gain_spread)),
                )
            )
            (more_curvature, more_pull), equations[-1].rest = equations[-1].rest, None
            curvature, pull = curvature + more_curvature, pull + more_pull
        return equations, curvature, pull

    def _own_values(self) -> Array:
        moving, still = self._errors.moving, self._errors.still
        return np.column_stack([moving.real, moving.imag, still.real, still.imag, self._pedestals])

    def _keep(self, own: Array) -> None:
        borders = np.cumsum(np.repeat([self._errors.moving.shape[1], self._errors.still.shape[1]], 2))
        a, b, c, d, pedestals = np.split(own, borders, axis=1)
        self._errors, self._pedestals = SpotErrors(a + 1j * b, c + 1j * d), pedestals[:, 0]

    def _resize(self, kinds: Array, radial: Array, values: Array, decided: Array) -> None:
        """MacKay's rule: the prior for each radial order becomes as wide as the data show it to be."""
        for kind, order in set(zip(kinds.tolist(), radial.tolist(), strict=True)):
            group = (kinds == kind) & (np.abs(radial - order) <= 1)
            size = np.sqrt((values[:, group] ** 2).sum() / max(decided[:, group].sum(), 1e-9))
            self._sizes_by_order[kind, order] = np.clip(size, 2e-5, 0.03)

    def _move_shared(self, chosen: Array, names: list[str], step: Array, state_steps: Array) -> None:
        parts = np.split(step, np.cumsum([len(getattr(self.shared, name)) for name in names])[:-1])
        moved = {name: getattr(self.shared, name) + part for name, part in zip(names, parts, strict=True)}
        if "crosstalk" in moved:
            now = self.shared.crosstalk
            moved["crosstalk"] = np.clip(
                moved["crosstalk"], np.maximum(now - 0.2, _LEAST_CROSSTALK_PX), now + 0.2
            )
        self.states[chosen] += state_steps[:, None]
        # The frames' mean pointing and depth belong to the bench.
        mean = self.states[chosen].mean(axis=(0, 1))
        self.states[self.fluxes > 0] -= mean
        moved["depth"][0] += mean[2]
        self.shared = replace(self.shared, **moved, place=self.shared.place + mean[:2])


def _modes(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def _radial_orders(order: int) -> Array:
    return np.array([noll_indices(j + 1)[0] for j in range(_modes(order))])
