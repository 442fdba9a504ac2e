"""The trials of an everyday bench, which the benchmark and the tests share. Each returns figures by name."""

import shutil

import numpy as np

import qsr_lab
from benches import CORNERS, SMALL
from everyday import everyday_flaws
from independent_trial import IndependentTrial
from qsr_lab.bench.calibration_file import calibration_path, stored_calibration
from qsr_lab.bench.loading import parse_bench
from qsr_lab.bench.template import bench_template
from sampled import Sampled, covers, numbers

CONDITIONS = {
    "as calibrated": lambda truth: {},
    "camera 2 px off": lambda truth: {"camera_shift_px": np.add(truth.camera_shift_px, (1.2, -1.6))},
    "cz = 0.08": lambda truth: {"centroid": (0, 0, 0.08)},
    "0.1 rad of defocus": lambda truth: {"aberration_rad": _aberrated(truth, Z4=0.1)},
    "a third of the light": lambda truth: {"photons_per_ms": truth.photons_per_ms / 3},
}
SCENES = {
    "one source": ({"count": 1}, 1.0, [(0.08, 0.05, 0.15), (-0.3, 0.2, -0.25), (0.45, -0.45, 0.3)], 0.0),
    "ratio stated": ({"brightness_ratio": 0.5}, 0.5, [(0.1, 0.05, 0.2), (-0.05, 0.12, 0.1)], 0.0),
    "ratio fitted": ({"brightness_ratio": "fit"}, 0.5, [(0.1, 0.05, 0.2)], 0.0),
    "axial pair, cz = 0.08": ({}, 1.0, [(0, 0, 0.15), (0, 0, 0.25)], 0.08),
}
"""[sources], the true ratio, each l or place, and cz."""
_RANGE = ((0.04, 0.04, 0.1), (0.15, 0.15, 0.25))


def calibrated(folder, seed, small=False):
    """From the file that `qsr init` writes. Steps that the folder holds already are kept."""
    folder.mkdir(parents=True, exist_ok=True)
    bench = parse_bench(bench_template()).replace(simulation=everyday_flaws(seed) | {"paced": False})
    if small:
        bench = bench.replace(**{name: SMALL[name] for name in ("optics", "slm", "camera")})
    bench = bench.save(folder / "bench.toml")
    qsr_lab.calibrate(bench, resume=True)
    return bench


def conditions(bench, frames=500, corners=CORNERS):
    """Changes that need no new calibration. After each, a third of the corners are tried."""
    sampled, figures = Sampled(bench), {}
    truth, random = sampled.truth, np.random.default_rng(sampled.truth.seed)
    for turn, (name, changed) in enumerate(CONDITIONS.items()):
        sampled.change(**(changes := changed(truth)))
        centroid = changes.get("centroid", (0, 0, 0))
        l = random.uniform(*_RANGE) * random.choice([-1, 1], 3)
        estimates, joint = sampled.run(l, frames, centroid)
        figures |= {
            f"{name}: bias": _bias(sampled, corners[turn % 3 :: 3] if turn else corners, centroid),
            f"{name}: joint error": _worst(np.abs(numbers([joint])) - np.abs(l)),
            f"{name}: not ok": [_not_ok(estimates)],
            f"{name}: scatter / σ - 1": [_scatter(estimates)],
            **_coverage(f"{name}, pairs", estimates, joint, l),
        }
        sampled.change(**{key: getattr(truth, key) for key in changes})
    return figures


def one_source_as_pair(bench, frames=1000):
    """A pair's readout at zero separation, and just above it."""
    sampled, figures, joints = Sampled(bench), {}, []
    for l, centroid in (
        ((0, 0, 0), (0, 0, 0)),
        ((0, 0, 0), (0.08, 0.05, 0.15)),
        ((0.012, 0.02, 0.04), (0, 0, 0)),
    ):
        estimates, joint = sampled.run(l, frames, centroid)
        figures |= _coverage(f"{l} about {centroid}, at and near zero", estimates, joint, l)
        joints += [] if any(l) else [joint]
    return figures | {
        "one source as a pair: reaches zero": [bool(covers(joints, (0, 0, 0)).all())],
        "one source as a pair: upper end": _worst(numbers(joints, "l{}_high")),
    }


def scenes(bench, frames=400):
    figures = {}
    for name, (sources, ratio, places, cz) in SCENES.items():
        sampled = Sampled(bench.replace(sources=sources, simulation={"brightness_ratio": ratio}))
        if sources.get("count") == 1:
            # The origin is where the wandering source lay on average while it was calibrated.
            origin = numbers([sampled.noiseless((0, 0, 0))], "c{}") * (1, 1, 0)
            read = numbers([sampled.noiseless((0, 0, 0), place) for place in places], "c{}")
            bias = _worst(read - origin - places)
            sampled.change(wander=0, jitter=0)
            scatter = _scatter(sampled.run((0, 0, 0), frames, places[0])[0], "c")
        else:
            # On an axis where l is zero an estimate has no σ to speak of, and only its interval is judged.
            is_apart = np.array(places[0]) != 0
            bias = _bias(sampled, places, (0, 0, cz), axes=is_apart)
            scatter = _scatter(sampled.run(places[0], frames, (0, 0, cz))[0], axes=is_apart)
            if not is_apart.all():
                figures[f"{name}: lateral reading"] = _bias(sampled, places, (0, 0, cz))[:1]
        if sources.get("brightness_ratio") == "fit":
            figures[f"{name}: error of the ratio"] = [
                abs(sampled.noiseless(places[0]).brightness_ratio - ratio)
            ]
        figures |= {f"{name}: bias": bias, f"{name}: scatter / σ - 1": [scatter]}
    return figures


def direct(bench, frames=400):
    """A plain camera, at an exposure that suits its one bright spot."""
    plain = _copy(
        bench, "direct", hologram={"design": "direct", "focus_channel": None}, readout={"track_focus": False}
    )
    qsr_lab.calibrate(plain, resume=True)
    sampled, l = Sampled(plain), (0.15, 0.1, 0.3)
    sampled.set_pair(l)
    truth = sampled.truth
    peak_adu_per_ms = sampled.expected_image(sampled.setup.levels).max() * truth.gain_adu_per_e
    sampled = Sampled(
        plain.replace(camera={"exposure_ms": float(0.6 * truth.saturation_adu / peak_adu_per_ms)})
    )
    return {
        "direct: bias": _bias(sampled, [l]),
        "direct: scatter / σ - 1": [_scatter(sampled.run(l, frames)[0])],
    }


def quick(bench, frames=300, corners=CORNERS):
    """A trim after the camera, the pupil and the wavefront have all moved by more than a run can follow."""
    truth = Sampled(bench).truth
    knock = {
        "camera_shift_px": np.add(truth.camera_shift_px, (7.3, -9.6)).tolist(),
        "pupil_offset_px": np.add(
            truth.pupil_offset_px, 0.05 * bench.pupil_radius_px * np.array([1, -1])
        ).tolist(),
        "aberration_rad": _aberrated(truth, Z4=0.2, Z5=0.1, Z8=-0.1, Z11=0.05),
    }
    full = sum(step.values["patterns"] for step in stored_calibration(bench).values())
    knocked = _copy(bench, "knocked", simulation=knock)
    shutil.copy(calibration_path(bench), calibration_path(knocked))
    patterns = qsr_lab.calibrate(knocked, quick=True)["response"].values["patterns"]
    sampled = Sampled(knocked)
    return {
        "quick: bias": _bias(sampled, corners),
        "quick: not ok": [_not_ok(sampled.run((0.08, -0.05, 0.15), frames)[0])],
        "quick: share of the patterns": [patterns / full],
    }


def independent(folder, seed, frames=300):
    """On optics that share no code with the simulator."""
    trial, l = IndependentTrial(folder, seed), (0.08, -0.05, 0.15)
    estimates, joint = trial.run(l, frames, (0, 0, 0.08))
    _, one = trial.run((0, 0, 0), frames, (0.08, 0.05, 0.15))
    is_covered = np.append(covers([joint], l), covers([one], (0, 0, 0)))
    return {
        "independent: bias": _bias(trial, CORNERS),
        "independent: not ok": [_not_ok(estimates)],
        "independent: scatter / σ - 1": [_scatter(estimates)],
        "independent: joint intervals that miss": [int((~is_covered).sum())],
        "independent: one source's upper end": _worst(numbers([one], "l{}_high")),
    }


def _copy(bench, name, **sections):
    copy = bench.replace(**sections).save(bench.path.with_stem(name))
    if not calibration_path(copy).exists():
        shutil.copy(calibration_path(bench), calibration_path(copy))
    return copy


def _aberrated(truth, **modes):
    return truth.aberration_rad | {j: truth.aberration_rad.get(j, 0) + rms for j, rms in modes.items()}


def _worst(errors):
    """Laterally and axially. A missing number is the worst of all."""
    x, y, z = np.nan_to_num(np.abs(errors), nan=np.inf).max(axis=0).tolist()
    return [max(x, y), z]


def _bias(trial, pairs, *centroid, axes=True):
    read = np.abs(numbers([trial.noiseless(l, *centroid) for l in pairs]))
    return _worst((read - np.abs(pairs)) * axes)


def _not_ok(estimates):
    return float(np.mean([estimate.status != "ok" for estimate in estimates]))


def _scatter(estimates, kind="l", axes=slice(None)):
    scatter = np.nanstd(np.abs(numbers(estimates, kind + "{}")), axis=0)
    return float(
        np.abs(scatter / np.nanmean(numbers(estimates, f"sigma_{kind}{{}}"), axis=0) - 1)[axes].max()
    )


def _coverage(name, estimates, joint, l):
    return {
        f"{name}: frames covered": covers(estimates, l).mean(axis=0).tolist(),
        f"{name}: joint covered": covers([joint], l)[0].tolist(),
    }
