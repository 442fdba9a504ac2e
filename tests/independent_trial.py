"""An everyday bench with every flaw at its limit, on optics that share no code with the simulator."""

import numpy as np

from independent_bench import InProcess, Truth
from qsr_calibration.procedure import calibrate_rig
from qsr_lab.bench.loading import parse_bench
from qsr_lab.bench.template import bench_template
from qsr_lab.devices.protocols import Rig
from qsr_lab.instrument.run import prepare_run
from qsr_lab.readout.pooling import Pool


def aberration(rms_rad, seed=1):
    """Random amounts of Noll 4 to 15."""
    modes = [(n, m) for n in (2, 3, 4) for m in range(-n, n + 1, 2)]
    amounts = np.random.default_rng(seed).normal(size=len(modes))
    amounts *= rms_rad / np.linalg.norm(amounts)
    return [(n, m, amount) for (n, m), amount in zip(modes, amounts, strict=True)]


class IndependentTrial:
    """Calibrated from the file that `qsr init` writes, with its optics filled in."""

    def __init__(self, folder, seed):
        folder.mkdir(exist_ok=True)
        random = np.random.default_rng(seed)
        self.truth = Truth(
            seed=seed,
            focal_length_mm=25.4,
            pupil_radius_px=90,
            pupil_shift_px=tuple(random.uniform(-8, 8, 2)),
            edge_blur_px=0.7,
            beam_waist=1.38,
            aberration_rad=aberration(0.6, seed),
            slm_shape=(224, 240),
            phase_range_pi=random.uniform(2, 2.5),
            phase_exponent=random.uniform(0.85, 1.25),
            phase_range_wedge=0.05,
            flicker=0.04,
            backplane_rad=2.0,
            crosstalk_px=(0.7, 0.5),
            unmodulated_power=0.03,
            unmodulated_phase_rad=random.uniform(-3, 3),
            lag_ms=25,
            camera_shape=(192, 200),
            camera_pitch_um=5.0,
            camera_shift_px=tuple(random.uniform(-5, 5, 2)),
            rotation_deg=random.uniform(-180, 180),
            source_noise=0.02,
            source_swing=0.05,
            wander=0.03,
            jitter=0.005,
            bandwidth_nm=3,
            hot_pixels=20,
            gain_spread=0.01,
            read_noise_spread=0.4,
            nonlinearity=0.01,
            glare=0.02,
            bits=14,
        )
        self.devices = InProcess(self.truth)
        self.bench = (
            parse_bench(bench_template())
            .replace(
                optics={"focal_length_mm": 25, "pupil_radius_mm": 0.72},
                slm={"shape": list(self.truth.slm_shape)},
                camera={"shape": list(self.truth.camera_shape), "pitch_um": 5.0, "exposure_ms": 5},
            )
            .save(folder / "bench.toml")
        )

        calibrate_rig(self.bench, Rig(self.devices.slm, self.devices, self.devices, clock=self.devices))
        self.setup = prepare_run(self.bench)
        self.devices.slm.show(self.setup.levels)

    def noiseless(self, l):
        bench = self.devices.bench
        light = bench.optics.image(bench.optics.phase(self.setup.levels), [l, np.negative(l)])
        per_ms = bench.gains * self.truth.photons_per_ms * light + bench.dark_e_per_ms
        return self.setup.readout.estimate(bench.reading(per_ms * self.bench.camera.exposure_ms))

    def run(self, l, count, centroid):
        """Each frame's estimate, and the joint one."""
        readout, watch, devices, estimates = self.setup.readout, self.setup.watch(), self.devices, []
        devices.bench.sources = [np.add(centroid, l), np.subtract(centroid, l)][: 1 + any(l)]
        pool = Pool(readout)
        for number in range(count):
            devices.sleep(60 / count)
            values = readout.values(devices.snap())
            estimates.append(watch.estimate(values, number))
            pool.add(values, watch.fit, verdict=watch.verdict)
        return estimates, pool.estimate()
