"""What each spot has of its own: errors of its field, stray light, and its cells' gains."""

import numpy as np

from qsr_calibration.fitting.spots.field_model import FieldErrors
from qsr_calibration.fitting.spots.normal_equations import Prior
from qsr_lab.arrays import Array
from qsr_lab.optics.zernike import noll_indices

_SIZE_LIMITS, _GAIN_LIMITS = (2e-5, 0.03), (5e-4, 0.03)
_PEDESTAL_WIDTH = 1e-4


class SpotUnknowns:
    """`orders` are the highest radial orders of the moving and the still errors.

    `sizes` are what each is expected to be in one mode, as a share of the brightest spot's field.
    """

    def __init__(
        self, spots: int, cells: int, orders: tuple[int, int], sizes: tuple[float, float] = (0.02, 0.002)
    ) -> None:
        self.counts = [(order + 1) * (order + 2) // 2 for order in orders]
        self._kinds = np.repeat([0, 1], 2 * np.array(self.counts))
        self._radial = np.array(
            [noll_indices(j + 1)[0] for count in np.repeat(self.counts, 2) for j in range(count)]
        )
        self._sizes = np.take(sizes, self._kinds)
        self.values = np.zeros((spots, len(self._kinds) + 1))
        """The real and imaginary parts of the moving errors, those of the still ones, and the pedestal."""
        self.gains, self.gain_spread = np.zeros((spots, cells)), 0.01
        """Less 1."""

    @property
    def errors(self) -> FieldErrors:
        moving, still = (np.split(self.values[:, :-1][:, self._kinds == kind], 2, axis=1) for kind in (0, 1))
        return FieldErrors(moving[0] + 1j * moving[1], still[0] + 1j * still[1])

    @property
    def total_fields(self) -> Array:
        """(spots, modes). Under a real displacement the still light moves too."""
        errors, count = self.errors, max(self.counts)
        moving, still = (
            np.pad(part, ((0, 0), (0, count - part.shape[1]))) for part in (errors.moving, errors.still)
        )
        return moving + still

    @property
    def pedestals(self) -> Array:
        return self.values[:, -1]

    @property
    def typical_error(self) -> float:
        """The RMS error in one mode, as a share of the brightest spot's field."""
        # The lowest modes also trade against the frames' flux and pointing.
        squares = [
            [self._sizes[self._group(kind, order)].mean() ** 2 for order in range(2, 9)] for kind in (0, 1)
        ]
        return float(np.sqrt(np.sum(squares, axis=0).mean()))

    def priors(self, brightest: float) -> list[Prior]:
        widths = np.append(self._sizes * brightest**0.5, _PEDESTAL_WIDTH * brightest)
        return [Prior(values, widths) for values in self.values]

    def resize(self, steps: Array, decided: Array, brightest: float) -> None:
        """MacKay's rule: the prior for each radial order becomes as wide as the data show it to be."""
        squares, decided = ((self.values + steps) ** 2).sum(axis=0)[:-1] / brightest, decided.sum(axis=0)[:-1]
        for kind, order in set(zip(self._kinds.tolist(), self._radial.tolist(), strict=True)):
            near = self._group(kind, order, within=1)
            size = np.sqrt(squares[near].sum() / max(decided[near].sum(), 1e-9))
            self._sizes[self._group(kind, order)] = np.clip(size, *_SIZE_LIMITS)

    def advance(self, steps: Array, gain_steps: Array, gain_curvatures: Array) -> None:
        self.values, self.gains = self.values + steps, self.gains + gain_steps
        decided = max((1 - self.gain_spread**-2 / gain_curvatures).sum(), 1e-9)
        self.gain_spread = float(np.clip(np.sqrt((self.gains**2).sum() / decided), *_GAIN_LIMITS))

    def _group(self, kind: int, order: int, within: int = 0) -> Array:
        return (self._kinds == kind) & (np.abs(self._radial - order) <= within)
