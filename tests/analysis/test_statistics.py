"""The streaming statistics equal their textbook forms, however the rows are cut into blocks."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qsr_lab.analysis.statistics import Allan, Bins, Moments, Thinned

blocks = st.lists(st.integers(0, 150), min_size=1, max_size=8).filter(lambda sizes: sum(sizes) > 1)


def fed(statistic, sizes, holes=False):
    random = np.random.default_rng(sum(sizes))
    rows = 1e3 + random.normal(size=(sum(sizes), 3))
    if holes:
        rows[random.random(len(rows)) < 0.4] = np.nan
    for block in np.split(rows, np.cumsum(sizes)[:-1]):
        statistic.add(block)
    return rows


@given(blocks)
def test_allan_deviation(sizes):
    rows = fed(allan := Allan(), sizes)
    result = allan.result()
    assert result.frames.tolist() == [2**level for level in range(12) if len(rows) // 2**level >= 5]
    for frames, deviation in zip(result.frames, result.deviation, strict=True):
        means = rows[: len(rows) // frames * frames].reshape(-1, frames, 3).mean(axis=1)
        np.testing.assert_allclose(deviation, np.sqrt((np.diff(means, axis=0) ** 2).mean(axis=0) / 2))


@given(blocks)
def test_moments(sizes):
    rows = fed(moments := Moments(3), sizes)
    np.testing.assert_allclose(moments.mean, rows.mean(axis=0))
    np.testing.assert_allclose(moments.deviation, rows.std(axis=0, ddof=1))


@given(blocks)
def test_bins(sizes):
    rows = fed(bins := Bins(3, size=16), sizes, holes=True)
    mean, low, high = bins.result()
    assert min(len(rows), 9) <= len(mean) <= 16
    for i in range(len(mean)):
        part = np.ma.masked_invalid(rows[i * bins.width : (i + 1) * bins.width])
        expected = np.ma.array([part.mean(axis=0), part.min(axis=0), part.max(axis=0)]).filled(np.nan)
        np.testing.assert_allclose([mean[i], low[i], high[i]], expected)


@given(blocks)
def test_thinning(sizes):
    rows = fed(thinned := Thinned(3, size=20), sizes)
    stride = next(2**level for level in range(12) if len(rows[:: 2**level]) <= 20)
    np.testing.assert_array_equal(thinned.rows, rows[::stride])
