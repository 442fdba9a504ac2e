"""One source, unequal pairs, and a centroid and focus that are followed, on a flawless bench."""

import numpy as np
import pytest

import qsr_lab
from benches import Trials, columns, write_bench

FOLLOWING = {
    "hologram": {"focus_channel": True},
    "readout": {"pixels": "all", "track_centroid": True, "track_focus": True},
}
LIGHT = {"photons_per_ms": 3e6}
PAIR = (0.08, 0.05, 0.15)

pytestmark = pytest.mark.slow


def trials_of(folder, truth=LIGHT, **changes):
    return Trials(write_bench(folder, simulation=truth, **FOLLOWING | changes))


@pytest.fixture(scope="module")
def following(tmp_path_factory):
    return trials_of(tmp_path_factory.mktemp("following"))


def field(estimates, *names):
    return np.array([[getattr(estimate, name) for name in names] for estimate in estimates])


def assert_right(estimates, **truth):
    """The mean is within four of its σ and the response's accuracy, and σ is the scatter."""
    assert {estimate.status for estimate in estimates} == {"ok"}
    found, sigma = (
        field(estimates, *truth),
        field(estimates, *(f"sigma_{name}" for name in truth)).mean(axis=0),
    )
    assert (np.abs(found.mean(axis=0) - list(truth.values())) < 4 * sigma / len(found) ** 0.5 + 1e-4).all()
    assert found.std(axis=0) == pytest.approx(sigma, rel=0.25)


def holds(estimates, l):
    low, high = (field(estimates, *(f"l{axis}_{end}" for axis in "xyz")) for end in ("low", "high"))
    return ((low <= l) & (l <= high)).mean(axis=0)


@pytest.mark.parametrize("centroid", [(0, 0, 0.08), (0.5, -0.5, 0.3), (-0.5, 0.05, -0.3)])
def test_centroid_and_focus_are_followed_over_their_whole_range(following, centroid):
    names = ("lx", "ly", "lz", "cx", "cy", "cz")
    assert_right(following.estimates(PAIR, 100, centroid), **dict(zip(names, PAIR + centroid, strict=True)))


def test_an_axial_pair_is_told_from_defocus(following):
    assert_right(following.estimates((0, 0, 0.15), 100, (0, 0, 0.08)), lz=0.15, cz=0.08)
    assert holds(following.estimates((0, 0, 0), 60, (0, 0, 0.15)), 0).min() > 0.88


@pytest.mark.parametrize(
    ("l", "centroid"), [(PAIR, (0.7, 0, 0)), (PAIR, (0, 0, 0.5)), ((0.45, 0, 0), (0, 0, 0))]
)
def test_beyond_the_range_there_are_no_numbers(following, l, centroid):
    assert np.isnan(columns(following.estimates(l, 3, centroid))).all()


def test_a_still_scene_reads_as_each_of_its_frames_would_alone(following):
    """It is fitted with the last frame's slopes, which must not hide a jump to its mirror image."""
    readout, elsewhere = following.setup.readout, next(following.frames(PAIR, 1, (0.02, 0, 0)))
    following.simulated.change(photons_per_ms=3e7)
    frames = [*following.frames(PAIR, 20), *following.frames((0.08, -0.05, 0.15), 2)]
    following.simulated.change(**LIGHT)
    in_turn = [readout.estimate(frame) for frame in frames]
    alone = [readout.estimate(frame) for each in frames for frame in (elsewhere, each)][1::2]
    difference = np.abs(columns(in_turn) - columns(alone)) / columns(alone, "sigma_")
    assert 0 < difference.max() < 1 / 20
    assert field(in_turn, "misfit") == pytest.approx(field(alone, "misfit"), rel=0.05)


def test_earlier_frames_do_not_change_an_estimate(following):
    scenes = [(PAIR, (0.04, 0, 0)), ((0.2, 0.1, 0.3), (0.3, 0, 0.1)), (PAIR, (0.07, 0, 0))]
    frames, readout = [next(following.frames(l, 1, c)) for l, c in scenes], following.setup.readout
    forwards = [readout.estimate(frame).as_dict() for frame in frames]
    assert [readout.estimate(frame).as_dict() for frame in frames[::-1]] == forwards[::-1]


@pytest.mark.parametrize("pixels", ["central", "all"])
def test_one_source_has_a_place_with_signs_and_no_l(tmp_path, pixels):
    trials = trials_of(tmp_path, sources={"count": 1}, readout={"pixels": pixels})
    estimates = trials.estimates((0, 0, 0), 100, (-0.2, 0.1, -0.15))
    assert_right(estimates, cx=-0.2, cy=0.1, cz=-0.15)
    assert np.isnan(columns(estimates)).all()


def test_without_a_focus_channel_the_side_of_focus_is_left_open(tmp_path):
    with pytest.warns(qsr_lab.QsrWarning, match="cz has no sign"):
        one = trials_of(tmp_path, sources={"count": 1}, hologram={})
    for estimate in one.estimates((0, 0, 0), 5, (0.2, -0.1, -0.15)):
        assert estimate.status == "sign_unsure" and estimate.cz == pytest.approx(0.15, abs=0.012)
    with pytest.warns(qsr_lab.QsrWarning, match="focus_channel = true"):
        pair = trials_of(tmp_path, hologram={})
    for lz, cz in ((0.15, 0.08), (0.08, 0.15), (0, 0.15)):
        assert holds(pair.estimates((0.08, 0.05, lz), 30, (0, 0, cz)), (0.08, 0.05, lz))[2] > 0.85


@pytest.mark.parametrize("side", [1, -1])
def test_a_stated_ratio_gives_the_separation_and_the_midpoint(tmp_path, side):
    trials = trials_of(tmp_path, sources={"brightness_ratio": 0.5})
    estimates = trials.estimates(side * np.array([0.1, 0.05, 0.2]), 100)
    assert_right(estimates, lx=0.1, ly=0.05, lz=0.2, cx=0, cz=0)


def test_a_ratio_is_fitted_or_said_to_be_open(tmp_path):
    trials = trials_of(tmp_path, LIGHT | {"brightness_ratio": 0.5}, sources={"brightness_ratio": "fit"})
    assert_right(trials.estimates((0.1, 0.05, 0.2), 100), lx=0.1, lz=0.2, brightness_ratio=0.5)
    # The first component is positive by convention, so the other source is then the one at +l.
    assert_right(trials.estimates((-0.1, 0.05, 0.2), 100), brightness_ratio=2)
    close = trials.estimates((0.025,) * 3, 40)
    assert {estimate.status for estimate in close} == {"ratio_unsure"} and holds(close, 0.025).min() > 0.9


def test_a_plain_camera_is_read(tmp_path):
    options = {"hologram": {"design": "direct"}, "readout": {"track_centroid": True}}
    estimates = trials_of(tmp_path, {"photons_per_ms": 3e4}, **options).estimates((0.15, 0.1, 0.3), 100)
    assert_right(estimates, lx=0.15, ly=0.1, lz=0.3)


@pytest.mark.parametrize(("pixels", "signs"), [("central", "+??"), ("all", "+-?")])
def test_signs_that_the_modes_cannot_see_are_not_reported(tmp_path, pixels, signs):
    hologram = {"design": "signed", "modes": [1, 2, 3, 4]}
    estimates = trials_of(tmp_path, hologram=hologram, readout={"pixels": pixels}).estimates(
        (0.08, -0.05, -0.15), 20
    )
    assert {(estimate.status, estimate.signs) for estimate in estimates} == {("sign_unsure", signs)}
    assert all(estimate.lz_low < -0.14 and estimate.lz_high > 0.14 for estimate in estimates)


@pytest.mark.parametrize("sources", [{"count": 1}, {"brightness_ratio": "fit"}])
def test_the_budget_of_each_scene_is_its_scatter(tmp_path, sources):
    at, trials = (0.1, 0.05, 0.2), trials_of(tmp_path, sources=sources)
    is_pair = "count" not in sources
    estimates = trials.estimates(at, 3) if is_pair else trials.estimates((0, 0, 0), 3, at)
    stated = field(estimates, *(f"sigma_{'l' if is_pair else 'c'}{axis}" for axis in "xyz")).mean(axis=0)
    assert qsr_lab.budget(tmp_path / "bench.toml", at).current.sigma == pytest.approx(stated, rel=0.1)
