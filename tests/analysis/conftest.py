import pytest

from replay import BENCH, remembered_instruments


@pytest.fixture(autouse=True)
def _compute_each_response_once():
    with remembered_instruments():
        yield


@pytest.fixture
def bench(tmp_path):
    path = tmp_path / "bench.toml"
    path.write_text(BENCH, encoding="utf-8")
    return path
