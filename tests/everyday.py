"""Benches with all the flaws of a working laboratory at once."""

import numpy as np

from benches import random_flaws


def everyday_flaws(seed, worst=False):
    """A [simulation] section. Each flaw is from half of its limit up to it; with `worst`, at it.

    The pair has up to 3 nm of bandwidth that the bench file does not state, and calibration uses one of
    its sources. Set `calibration_bandwidth_nm` to 0 for a calibration on a laser.
    """
    random = np.random.default_rng([seed, 1])

    def up_to(limit):
        share = random.uniform(0.5, 1)
        return limit if worst else limit * share

    return random_flaws(seed) | {
        "wander": up_to(0.03),
        "wander_kind": str(random.choice(["sinusoids", "walk"])),
        "jitter": up_to(0.005),
        "source_noise": up_to(0.02),
        "source_swing": up_to(0.05),
        "flicker": up_to(0.04),
        "crosstalk_px": random.permutation([up_to(0.7), 0.7 * up_to(0.7)]).tolist(),
        "phase_range_variation": up_to(0.05),
        "backplane_rad": up_to(2.0) * float(random.choice([-1, 1])),
        "edge_intensity": 1 - up_to(0.65),
        "bandwidth_nm": up_to(3.0),
        "pixel_gain_spread": up_to(0.01),
        "read_noise_spread": up_to(0.4),
        "nonlinearity": up_to(0.01),
        "glare": up_to(0.02),
        "lag_ms": (soonest_ms := 50 * random.uniform(0, 1) ** 2),
        "lag_spread_ms": up_to(100 - soonest_ms),
    }
