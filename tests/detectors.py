"""The two cameras that count single photons, as sections for `write_bench`."""

EMCCD = {
    "camera": {"excess_noise_factor": 1.41},
    "simulation": {
        "gain_adu_per_e": 40,
        "offset_adu": 500,
        "read_noise_e": 0.15,
        "clock_induced_e": 0.005,
        "background_e_per_ms": 1e-4,
    },
}
"""An EM gain of 200, at 5 e⁻/ADU and 30 e⁻ of read noise after the register."""

SCMOS = {
    "camera": {},
    "simulation": {
        "gain_adu_per_e": 9,
        "offset_adu": 200,
        "read_noise_e": 0.3,
        "read_noise_spread": 0.25,
        "background_e_per_ms": 1e-4,
    },
}
"""A photon-resolving sCMOS camera."""
