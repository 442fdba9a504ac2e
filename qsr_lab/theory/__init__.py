"""The theory of Yu and Prasad (2018): quantum and classical bounds for ideal measurements.

`l` is half the separation, as (x, y, z). Everything is per photon that passes the aperture.
"""

from qsr_lab.theory.apertures import Annular, Aperture, Clear, Gaussian, Objective, Sampled
from qsr_lab.theory.bases import Basis, SineCosine, Zernikes
from qsr_lab.theory.classical import crb, fisher, probabilities, unmeasured_probability
from qsr_lab.theory.likelihood import log_likelihood, simulate_counts
from qsr_lab.theory.quantum import qcrb, qfi

__all__ = [
    "Annular",
    "Aperture",
    "Basis",
    "Clear",
    "Gaussian",
    "Objective",
    "Sampled",
    "SineCosine",
    "Zernikes",
    "crb",
    "fisher",
    "log_likelihood",
    "probabilities",
    "qcrb",
    "qfi",
    "simulate_counts",
    "unmeasured_probability",
]
