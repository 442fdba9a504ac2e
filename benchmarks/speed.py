"""Estimator, extraction and hologram beside SciPy, slmsuite and the last release; how commands scale.

    python benchmarks/speed.py [JOB ...]

Each peer's result is compared with ours, so that both are known to do the same job. The last
release is taken from this clone's history.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import psutil
from measuring import call_times_s, measure, verdict
from scipy.optimize import minimize
from scipy.special import j0, j1
from slmsuite.hardware.slms.simulated import SimulatedSLM
from slmsuite.holography.analysis import take
from slmsuite.holography.toolbox.phase import zernike_sum

import qsr_lab
from benches import FULL, Trials, merged, write_bench
from qsr_lab import theory
from qsr_lab.arrays import Array
from qsr_lab.bench.state import nominal_state
from qsr_lab.instrument.plan import plan_hologram

RELEASE = "e2d4ec1"
PHOTONS = 10**6
PAIR = (0.08, 0.05, 0.15)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
U = (NODES + 1) / 2


def recipe_fit(counts: Array) -> Array:
    """The paper's recipe: BFGS from ¼, ¼, ¼, with the probabilities by 16-point radial quadrature."""
    found = np.append(counts, PHOTONS - counts.sum())

    def cost(l: Array) -> float:
        lateral = np.hypot(l[0], l[1])
        field = WEIGHTS * U * np.exp(-1j * np.pi * l[2] * U**2)
        even, odd = field * j0(2 * np.pi * lateral * U), field * j1(2 * np.pi * lateral * U)
        tilt = 2 * (odd @ U) / lateral
        p = np.abs([even.sum(), tilt * l[0], tilt * l[1], np.sqrt(3) * even @ (2 * U**2 - 1)]) ** 2
        return -found @ np.log(np.append(p, max(1 - p.sum(), 1e-300)))

    return np.abs(minimize(cost, [0.25, 0.25, 0.25], method="BFGS").x)


def log_likelihood(l: Array, counts: Array) -> float:
    p = theory.probabilities(l)
    return float(np.append(counts, PHOTONS - counts.sum()) @ np.log(np.append(p, 1 - p.sum()) + 1e-300))


def random_counts(rows: int) -> Array:
    random = np.random.default_rng(0)
    p = theory.probabilities(random.uniform(0.01, 0.28, (1000, 3)))
    return random.multinomial(PHOTONS, np.resize(np.column_stack([p, 1 - p.sum(axis=1)]), (rows, 5)))[:, :4]


def batch(folder: Path) -> bool:
    counts = random_counts(400_000)
    ours_s = np.median(call_times_s(lambda rows: qsr_lab.estimate(rows, PHOTONS), [counts], 3)) / len(counts)
    peer_s = call_times_s(recipe_fit, list(counts[:200]), 200).mean()
    ours = qsr_lab.estimate(counts[:200], PHOTONS)
    found = np.column_stack([ours.lx, ours.ly, ours.lz])
    shortfall = max(
        log_likelihood(recipe_fit(row), row) - log_likelihood(l, row)
        for row, l in zip(counts, found, strict=False)
    )
    return verdict(
        f"batch: {ours_s * 1e6:.2f} µs a fit; SciPy {peer_s * 1e3:.1f} ms, with a log-likelihood at most "
        f"{shortfall:.1g} higher: {peer_s / ours_s:.0f} times as fast",
        peer_s / ours_s >= 10_000 and shortfall < 0.01,
    )


def frame_times(trials: Trials, l: tuple, repeats: int) -> Array:
    frames = list(trials.frames(l, 50))
    assert all(trials.setup.readout.estimate(frame).status == "ok" for frame in frames)
    return call_times_s(trials.setup.readout.estimate, frames, repeats)


def against_release(folder: Path) -> list[bool]:
    """The two take turns on one core, so that both meet the same load."""
    here, old = Path(__file__).parent, folder / "release"
    with tarfile.open(
        fileobj=io.BytesIO(subprocess.check_output(["git", "archive", RELEASE], cwd=here.parent))
    ) as archive:
        archive.extractall(old, filter="data")
    packages = os.pathsep.join(str(old / name) for name in ("", "drivers", "calibration", "simulators"))
    tracked = {"pixels": "all", "track_centroid": True}
    focused = {"readout": tracked | {"track_focus": True}, "hologram": {"focus_channel": True}}
    cases = {
        "central pixels": ({}, 0.9),
        "all pixels, centroid and focus": (focused, 3),
    }
    met = []
    for name, (changes, target) in cases.items():
        children = [
            subprocess.Popen(
                [sys.executable, str(here / "frame_times.py"), str(write_bench(place, FULL, **changes))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"} | path,
            )
            for place, path in ((folder, {}), (old, {"PYTHONPATH": packages}))
        ]
        for child in children if hasattr(psutil.Process, "cpu_affinity") else ():
            psutil.Process(child.pid).cpu_affinity(psutil.Process().cpu_affinity()[:1])
        rounds = []
        for child in children * 31:
            print(file=child.stdin, flush=True)
            rounds.append([float(word) for word in child.stdout.readline().split()])
        for child in children:
            child.communicate()
        (ours_s, ours_lx), (peer_s, peer_lx) = np.median(np.reshape(rounds, (-1, 2, 2))[1:], axis=0)
        assert abs(ours_lx - peer_lx) < 0.002
        text = f"{name}: {ours_s * 1e6:.1f} µs; {RELEASE} {peer_s * 1e6:.1f} µs"
        met.append(verdict(f"{text}: {peer_s / ours_s:.1f} times as fast", peer_s / ours_s >= target))
    return met


def own_frames(folder: Path) -> bool:
    changes = {
        "readout": {"pixels": "all", "track_centroid": True, "track_focus": True},
        "hologram": {"focus_channel": True},
    }
    trials = Trials(write_bench(folder, FULL, **changes))
    frames, readout, watch = list(trials.frames(PAIR, 50)), trials.setup.readout, trials.setup.watch()
    alone, watched, own = (
        np.median(call_times_s(estimate, frames, 1000)) * 1e6
        for estimate in (
            readout.estimate,
            lambda frame: watch.estimate(readout.values(frame)),
            qsr_lab.load_readout(folder / "bench.toml").estimate,
        )
    )
    text = f"following readout: {alone:.0f} µs; watched {watched:.0f} µs; by load_readout {own:.0f} µs"
    return verdict(text, max(watched, own) <= 2000)


def latency(folder: Path) -> list[bool]:
    met = []
    for side in (256, 512, 2048):
        trials = Trials(write_bench(folder, FULL, camera={"shape": [side, side]}))
        median, tail = np.percentile(frame_times(trials, PAIR, 20_000), [50, 99]) * 1e6
        text = f"frame to estimate, {side} × {side}: median {median:.0f} µs, 99th percentile {tail:.0f} µs"
        met.append(verdict(text, median <= 50 and tail <= 200))
    median, tail = np.percentile(frame_times(trials, (0, 0, 0), 20_000), [50, 99]) * 1e6
    print(f"  at l = 0, with three profile intervals: median {median:.0f} µs, 99th percentile {tail:.0f} µs")
    return met


def all_pixels(folder: Path) -> list[bool]:
    mask = qsr_lab.design_mask(write_bench(folder, FULL), (0.025,) * 3, folder / "mask.npy")
    assert mask.variance_over_qcrb.max() < 30
    cases = {
        "zernike": ({"readout": {"pixels": "all"}}, PAIR),
        "direct": ({"hologram": {"design": "direct"}, "simulation": {"photons_per_ms": 3e4}}, PAIR),
        "signed": ({"readout": {"pixels": "all"}, "hologram": {"design": "signed"}}, PAIR),
        "mask": (
            {"hologram": {"design": "mask", "mask": "mask.npy"}, "simulation": {"photons_per_ms": 3e4}},
            (0.025,) * 3,
        ),
    }
    met = []
    for name, (changes, l) in cases.items():
        median = np.median(frame_times(Trials(write_bench(folder, FULL, **changes)), l, 1000)) * 1e3
        met.append(verdict(f"all pixels, {name}: median {median:.2f} ms", median <= 2))
    return met


def extraction(folder: Path) -> bool:
    trials = Trials(write_bench(folder, FULL))
    readout, frames = trials.setup.readout, list(trials.frames(PAIR, 50))
    vectors = readout.spots.reshape(-1, 2)[:, ::-1].T

    def peer(frame: Array) -> Array:
        return ((take(frame, vectors, 1, integrate=True) - 100) / 0.25).reshape(4, 2).sum(axis=1)

    assert np.allclose(peer(frames[0]), readout.values(frames[0])[-4:])
    ours_s, peer_s = (np.median(call_times_s(read, frames, 20_000)) for read in (readout.values, peer))
    return verdict(
        f"extraction: {ours_s * 1e6:.1f} µs; slmsuite {peer_s * 1e6:.1f} µs: "
        f"{peer_s / ours_s:.1f} times as fast",
        peer_s / ours_s >= 3,
    )


def hologram(folder: Path) -> bool:
    shape, radius_px = (1080, 1920), 500
    optics = {"pupil_radius_mm": radius_px * 8e-3, "focal_length_mm": 400}
    bench = qsr_lab.load_bench(write_bench(folder, merged(FULL, optics=optics, slm={"shape": shape})))
    state = nominal_state(bench, shape, (512, 512))
    plan = plan_hologram(bench, state)
    slm = SimulatedSLM(shape[::-1], pitch_um=(8, 8), wav_um=0.633)
    y, x = (np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2).astype(np.float32) / radius_px

    def peer(_: None) -> Array:
        # ANSI 0, 2, 1 and 4 are Noll 1 to 4, and the weights turn a peak of 1 into an RMS of 1.
        modes = zernike_sum((x, y), (0, 2, 1, 4), np.diag([1, 2, 2, 3**0.5]), aperture=1)
        carriers = (2 * np.pi * plan.carriers).astype(np.float32)
        t = sum(mode * np.cos(qx * x + qy * y) for mode, (qx, qy) in zip(modes, carriers, strict=True))
        return slm.set_phase(np.arcsin(t / np.abs(t).max()), settle=False)

    # slmsuite's levels fall with phase, and its zero phase is another level.
    turns = np.exp(2j * np.pi * (peer(None).astype(float) + state.system.levels(plan)) / 256)
    assert abs(turns.mean()) > 0.999
    ours_s = np.median(call_times_s(state.system.levels, [plan], 30))
    peer_s = np.median(call_times_s(peer, [None], 10))
    return verdict(
        f"1920 × 1080 hologram: {ours_s * 1e3:.1f} ms; slmsuite {peer_s * 1e3:.0f} ms: "
        f"{peer_s / ours_s:.1f} times as fast",
        peer_s / ours_s >= 3,
    )


def commands(folder: Path) -> list[bool]:
    first_s = measure("-m", "qsr_lab", "demo", "--frames", 1)[1]
    reproduce_s = measure("-m", "qsr_lab", "reproduce", "-o", folder / "figures")[1]
    costs = []
    for rows in (100_000, 1_000_000):
        np.savetxt(folder / "counts.csv", random_counts(rows), "%d", ",", header="Z1,Z2,Z3,Z4")
        costs.append(measure("-m", "qsr_lab", "estimate", folder / "counts.csv", "--photons", PHOTONS))
    (small_mb, small_s), (large_mb, large_s) = costs
    return [
        verdict(f"qsr demo, to its first estimate and out: {first_s:.1f} s", first_s <= 3),
        verdict(f"qsr reproduce: {reproduce_s:.0f} s", reproduce_s < 60),
        verdict(
            f"qsr estimate: 10⁵ rows {small_s:.1f} s and {small_mb:.0f} MB; "
            f"10⁶ rows {large_s:.1f} s and {large_mb:.0f} MB",
            large_s <= 10 * small_s and large_mb <= 10 * small_mb,
        ),
    ]


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        jobs = (batch, against_release, own_frames, latency, extraction, hologram, all_pixels, commands)
        named = {job.__name__: job for job in jobs}
        met = np.hstack([named[job](folder) for job in sys.argv[1:] or named])
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
