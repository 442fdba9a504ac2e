"""A response from one image. The frames are Airy patterns in closed form, integrated over their pixels."""

import numpy as np
import pytest
from scipy.special import j1

from qsr_lab import InputError, Response, estimate
from scan_sorters import line_camera

pytestmark = pytest.mark.filterwarnings("error")
PITCH = 0.2


def airy(x=0.0, y=0.0, pitch=PITCH, shape=(19, 23)):
    """Lengths are in λ/NA. The source is off the pixel centres, and off the middle."""
    rows, columns = (pitch * ((np.arange(3 * size) - 1) / 3 - size / 2) for size in shape)
    v = 2 * np.pi * np.hypot(columns - x - 0.13, rows[:, None] - y + 0.07)
    return (
        (np.pi * (pitch / 3) ** 2 * (2 * j1(v) / v) ** 2).reshape(shape[0], 3, shape[1], 3).sum(axis=(1, 3))
    )


def test_a_shifted_image_is_the_image_of_a_moved_source():
    response = Response.from_image(airy(), PITCH)
    for x, y in [(0.03, 0), (0.31, -0.22), (-0.1, 0.5)]:
        error = response.source([x, y, 0]).reshape(19, 23) - airy(x, y)
        assert np.abs(error[3:-3, 3:-3]).max() < 1e-3 * airy().max()


@pytest.mark.slow
def test_the_images_noise_is_the_systematic_error():
    random, scores, held = np.random.default_rng(0), [], []
    pair = (airy(0.25, 0.02) + airy(-0.05, -0.18)) / 2
    for _ in range(12):
        response = Response.from_image(random.poisson(2e5 * airy() + 20), PITCH, reach=0.5, background=20)
        found = estimate(random.poisson(1e7 * pair), response=response)
        assert (found.status, found.signs) == ("ok", "++")
        assert [*found.cx, *found.cy] == pytest.approx([0.1, -0.08], abs=0.003)
        for name, truth in (("lx", 0.15), ("ly", 0.1)):
            scores.append((found[name] - truth) / found[f"systematic_{name}"])
            held.append(found[f"{name}_low"] <= truth <= found[f"{name}_high"])
    assert np.sum(held) >= 22 and 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_line_of_pixels_measures_x():
    response = Response.from_image(line_camera(0.2), 10 / 59)
    found = estimate(1e6 * line_camera(0.9), response=response, sources=1)
    assert found.cx == pytest.approx(0.7, abs=1e-3) and "cy" not in found


@pytest.mark.parametrize("offset", [0, 0.1, 0.2, 0.3])
@pytest.mark.parametrize("photons", [1, 1e4, 1e7])
def test_pixels_must_sample_the_spot(offset, photons):
    """Nyquist's pitch is 0.25 λ/NA."""
    Response.from_image(photons * airy(offset, pitch=0.24), 0.24)
    for pitch in (0.35, 0.5, 1):
        with pytest.raises(InputError, match="too coarsely sampled"):
            Response.from_image(photons * airy(offset, offset, pitch), pitch)


@pytest.mark.parametrize(
    "image, options, reason",
    [
        (np.ones((3, 9, 9)), {}, "one line or one image"),
        (np.ones((200, 200)), {}, "crop it"),
        (np.ones((9, 9)), {}, "no source"),
        (np.random.default_rng(0).poisson(50, (30, 30)), {}, "no source"),
        (airy(2.0), {}, "cut by the image's edge"),
        (airy() * np.nan, {}, "nan in row 0"),
        (airy(), {"pixel_pitch": 0}, "pitch must be"),
        (airy(), {"reach": 5}, "at most 1.8"),
    ],
)
def test_an_image_that_cannot_serve_is_refused(image, options, reason):
    with pytest.raises(InputError, match=reason):
        Response.from_image(image, **{"pixel_pitch": PITCH} | options)
