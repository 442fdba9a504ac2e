"""Your own sorter.

Any mode sorter will do, with no SLM and no camera. Scan one source across it, and the scan becomes the
response for a pair. The counts here are those of a Hermite-Gauss sorter with 1% of crosstalk.
"""

import math

import numpy as np

import qsr_lab

WAIST_UM = 100.0
random = np.random.default_rng(0)


def shares(x_um):
    """Of one source's light in each of four channels."""
    q = (x_um / WAIST_UM) ** 2
    return 0.99 * np.array([math.exp(-q) * q**n / math.factorial(n) for n in range(4)]) + 0.01 / 4


places_um = np.linspace(-80, 80, 41)
scan = random.poisson([1e7 * shares(x) for x in places_um])
response = qsr_lab.Response.from_scan(places_um, scan)

counts = random.poisson(1e5 * (shares(20.0) + shares(-20.0)) / 2, size=(3, 4))
estimates = qsr_lab.estimate(counts, response=response, sources=2)
print(estimates)  # In the scan's unit. pandas.DataFrame(estimates) works too.
assert (abs(estimates.lx - 20) < 1).all()
