"""A first measurement.

Describe a bench, calibrate it, record a run and analyse it. For real devices, change the two drivers and
leave out the shapes and `simulation`.
"""

import qsr_lab

bench = qsr_lab.Bench.from_dict(
    {
        "optics": {"wavelength_nm": 633, "focal_length_mm": 62.5, "pupil_radius_mm": 0.8},
        "slm": {"driver": "simulated", "shape": [240, 256], "pitch_um": 8},
        "camera": {"driver": "simulated", "shape": [256, 272], "pitch_um": 6.5, "exposure_ms": 10},
        "hologram": {"focus_channel": True},
        "readout": {"pixels": "all", "track_centroid": True, "track_focus": True},
        # What the bench is really like. Calibration has to find it out.
        "simulation": {
            "pair": [0.08, 0.05, 0.15],
            "photons_per_ms": 5e6,
            "camera_shift_px": [4.2, -6.5],
            "aberration_rad": {"Z5": 0.3},
        },
    }
).save("first.toml")

qsr_lab.calibrate(bench, on_step=lambda name, step: print(f"{name}: {step.summary}"))

for estimate in qsr_lab.run(bench, frames=100, record="first.h5", overwrite=True):
    if estimate.frame % 25 == 0:
        print(f"frame {estimate.frame}: lx = {estimate.lx:.4f} ± {estimate.sigma_lx:.4f}, {estimate.status}")

analysis = qsr_lab.analyze("first.h5")
print(analysis)
analysis.figure().savefig("first.png")
assert analysis.joint.status == "ok" and abs(analysis.joint.lx - 0.08) < 0.002
