"""Everyday benches behind real objectives and pupils, which the benchmark and the tests share."""

import numpy as np

import qsr_lab
from benches import SMALL
from everyday import everyday_flaws
from qsr_lab.bench.loading import parse_bench
from qsr_lab.bench.template import bench_template
from sampled import Sampled, covers, numbers

PAIRS = ((0.08, 0.05, 0.15), (0.2, 0.15, 0.2))
OIL = {"numerical_aperture": 1.4, "refractive_index": 1.518}
KINDS = ("oil", "dipoles", "tilted", "obscured")


def real_bench(kinds, seed, small=True):
    """The file that `qsr init` writes. It states the objective and the emitter, and nothing of the pupil."""
    random = np.random.default_rng([seed, 3])
    sections = {
        "oil": {"optics": OIL},
        "dipoles": {
            "optics": OIL,
            "sources": {"emitter": "isotropic"},
            "slm": {"polarisation_deg": random.uniform(0, 180)},
        },
        "tilted": {
            "simulation": {
                "panel_tilt_deg": random.uniform(8, 15),
                "panel_tilt_azimuth_deg": random.uniform(0, 180),
                "dust_specks": 15,
            }
        },
        "obscured": {
            "simulation": {"obscuration": random.uniform(0.25, 0.4), "vanes": int(random.integers(3, 5))}
        },
    }
    bench = parse_bench(bench_template()).replace(simulation=everyday_flaws(seed) | {"paced": False})
    if small:
        bench = bench.replace(**{name: SMALL[name] for name in ("optics", "slm", "camera")})
    for kind in kinds:
        bench = bench.replace(**sections[kind])
    return bench


def judged(bench, frames=200):
    """The worst lateral and axial bias, and the shares of the frames that are ok and whose intervals hold."""
    qsr_lab.calibrate(bench, resume=True)
    sampled = Sampled(bench)
    x, y, z = np.abs(np.abs(numbers([sampled.noiseless(l) for l in PAIRS])) - PAIRS).max(axis=0)
    runs = [(sampled.run(l, frames)[0], l) for l in PAIRS]
    is_ok = [estimate.status == "ok" for estimates, _ in runs for estimate in estimates]
    return max(x, y), z, np.mean(is_ok), np.mean([covers(*run) for run in runs])
