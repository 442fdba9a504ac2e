"""Fits the light path to alternate planes of a real bead's stack, and places the others with it."""

import numpy as np
import tifffile
from scipy.optimize import minimize_scalar

from qsr_calibration.fitting.path_fit import Shots, centred, compare, predicted, registered
from qsr_calibration.fitting.pupil_fit import fine_pupil, rough_pupil
from qsr_calibration.fitting.ripples import with_ripples
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.geometry import nominal_geometry
from qsr_lab.optics.light_path import clear_path
from qsr_lab.optics.parts.modulator import PhaseModulator
from qsr_lab.optics.parts.source import Source
from qsr_lab.optics.train.sampling import sample_path

WAVELENGTH_NM, NA, PIXEL_NM = 520, 0.85, 130
Z_NM = 300.0 * (np.arange(25) - 12)
HALF_PX, READ_NOISE = 48, 16.0
"""The camera's gain is not known, so each of its units counts as a photon."""
_PANEL = (150, 150)


class BeadStack:
    """The stage's defocus is shown on a flawless panel, as calibration shows its extra phases."""

    def __init__(self, shared):
        stack = tifffile.imread(shared / "data/psf/psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif")
        self.planes = stack[:, 128 - HALF_PX : 129 + HALF_PX, 131 - HALF_PX : 132 + HALF_PX] - 248.0
        geometry = nominal_geometry(_PANEL, self.planes.shape[1:], 56, WAVELENGTH_NM / NA / PIXEL_NM)
        path = clear_path(geometry, PhaseModulator(_PANEL, curve=PhaseCurve.linear(12)), Source(sine=NA))
        self._nominal = path.with_plane(0, radii=1.2)
        pixels = np.indices(self.planes.shape[1:]).reshape(2, -1).T
        self.pixels = pixels[np.hypot(*(pixels - HALF_PX).T) <= HALF_PX]

    def fitted(self):
        shots = self._shots(slice(0, None, 2), Z_NM[::2])
        fit = fine_pupil(rough_pupil(self._nominal, shots).path, shots)
        return centred(fine_pupil(with_ripples(fit, shots).path, shots)).path

    def placed_nm(self, path):
        """Of the other planes, each sought over the whole stack."""
        places, tried = [], np.arange(Z_NM[0], Z_NM[-1] + 1, 450)
        for plane in range(1, len(Z_NM), 2):

            def cost(z_nm, plane=plane):
                """The bead drifts sideways by some tens of nanometres, so its place is fitted too."""
                return registered(path, self._shots([plane], [z_nm])).cost

            near = min(
                tried, key=lambda z_nm: compare(path, self._shots([plane], [z_nm]), is_rough=True).cost
            )
            places.append(minimize_scalar(cost, bounds=(near - 450, near + 450), options={"xatol": 5}).x)
        return np.array(places)

    def predicted(self, path):
        """(12, pixels): the other planes, at the stage's readings."""
        levels = self._shots(slice(1, None, 2), Z_NM[1::2]).levels
        return predicted(path, sample_path(path, [self.pixels]), levels, np.zeros((len(levels), 3)))

    def retrieved_by_pyotf(self):
        """The same from pyotf's phase retrieval, whose pupil is free in every sample."""
        from pyotf.otf import HanserPSF
        from pyotf.phaseretrieval import retrieve_phase

        size = 2 * HALF_PX + 1
        optics = {
            "wl": WAVELENGTH_NM,
            "na": NA,
            "ni": 1.0,
            "res": PIXEL_NM,
            "size": size,
            "condition": "none",
        }
        found = retrieve_phase(np.maximum(self.planes[::2], 0), optics | {"zrange": Z_NM[::2]})
        model = HanserPSF(**optics, zrange=Z_NM[1::2])
        model.apply_pupil(np.fft.ifftshift(found.complex_pupil))
        return model.PSFi[:, *self.pixels.T]

    def misfit(self, images):
        """The RMS error of the other planes over their RMS, with each one's best flux and background."""
        shares = []
        for image, seen in zip(images, self.planes[1::2][:, *self.pixels.T], strict=True):
            terms = np.column_stack([image / image.max(), np.ones(len(image))])
            shares.append(np.linalg.lstsq(terms, seen)[1].item() / (seen @ seen))
        return float(np.sqrt(np.mean(shares)))

    def _shots(self, planes, z_nm):
        geometry = self._nominal.geometry
        x, y = geometry.axes(radii=2)
        phases = (geometry.source_phase((0, 0, z * NA**2 / WAVELENGTH_NM), x, y) for z in z_nm)
        levels = [self._nominal.curve.levels(phase) for phase in phases]
        return Shots(
            levels, self.pixels, self.planes[planes][:, *self.pixels.T], READ_NOISE**2, (0.1, 0.1, 1e-9)
        )
