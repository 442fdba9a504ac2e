"""The statistical model of one frame: what its values' means depend on, and the law of their noise."""

from dataclasses import dataclass
from functools import cached_property

from qsr_lab.arrays import Array
from qsr_lab.estimation import sight
from qsr_lab.estimation.response import NO_BLUR, Blur, Response, select_values
from qsr_lab.estimation.scene import Scene
from qsr_lab.estimation.systematic import Systematic


@dataclass(frozen=True, eq=False)
class Measurement:
    """A value is a sum of pixels, in photoelectrons. Its mean is flux · response + background · pixels."""

    response: Response
    scene: Scene
    pixels: Array
    """(values,): how many pixels each sums."""
    read_variance: Array
    """(values,), in e². A known background counts here too, once it is taken off the values."""
    checks: int = 0
    """This many values at the end are not fitted; they test whether the frame fits the response."""
    background_value: int = -1
    """Which value sums dark pixels. Without one the background is zero."""
    reports_signs: bool = False
    field_error: float = 0.0
    """How far the response's field may be off, as a share of the brightest value's, in a good fit."""
    excess_noise_factor: float = 1.0
    depth_rms: float = 0.0
    """How much the SLM's depth of modulation changes between frames. It is fitted if the response has it."""
    systematic: Systematic | None = None
    tolerance: float = 2e-5
    """The share of the light by which the response may be changed to make it cheaper."""
    blur: Blur = NO_BLUR
    response_size: float = 0.0
    """The lateral RMS size of the source that `response` describes: the scene's, unless that is fitted."""

    def variance(self, mean_e: Array, frames: float = 1) -> Array:
        """(values,), in e², for these means of a sum of `frames` frames, with the background in them."""
        return self.excess_noise_factor**2 * mean_e + frames * self.read_variance

    @property
    def fitted(self) -> slice:
        return slice(0, len(self.pixels) - self.checks)

    @property
    def fits_depth(self) -> bool:
        return self.depth_rms > 0 and self.response.depth_powers is not None

    @cached_property
    def blind_flips(self) -> Array:
        """For each flip of l's signs, whether the fitted values cannot be trusted to show it."""
        return sight.blind_flips(self._fitted_response, self.searched, self.field_error)

    @cached_property
    def blind_axes(self) -> Array:
        """For each free axis of the centroid, whether its sign cannot be seen."""
        return sight.blind_axes(self._fitted_response, self.scene, self.field_error)

    @cached_property
    def even_axes(self) -> Array:
        """Those without even a faint trace of the sign, which a fit would have to follow."""
        return sight.blind_axes(self._fitted_response, self.scene, self.field_error / 20)

    @cached_property
    def searched(self) -> Scene:
        """Where one source looks the same on both sides it is fitted as a pair, which is regular at zero."""
        scene = self.scene
        if scene.count == 2:
            return scene
        limits = scene.centroid_limits
        return Scene.within(limits * self.even_axes, limits * ~self.even_axes, scene.middle, size=scene.size)

    @property
    def _fitted_response(self) -> Response:
        return select_values(self.response, self.fitted)
