import re
import shutil
from pathlib import Path

import pytest

import qsr_lab
from benches import columns, random_flaws, write_bench

pytestmark = pytest.mark.slow


def test_a_design_in_one_file_calibrates_runs_and_records(tmp_path):
    shutil.copy(Path(__file__).with_name("own_design.py"), tmp_path / "sines.py")
    options = {"hologram": {"design": "sines.py"}, "readout": {"pixels": "all", "track_centroid": True}}
    bench = write_bench(tmp_path, simulation=random_flaws(5), **options)
    qsr_lab.calibrate(bench)
    estimates = list(qsr_lab.run(bench, 60, record=tmp_path / "run.h5"))
    assert {estimate.status for estimate in estimates} == {"ok"}
    assert columns(estimates).mean(axis=0) == pytest.approx((0.08, 0.05, 0.15), abs=0.002)
    (tmp_path / "sines.py").unlink()
    assert qsr_lab.analyze(tmp_path / "run.h5").estimates["counts_cos_r2"].shape == (60,)


@pytest.mark.parametrize(
    ("name", "code", "words"),
    [
        ("zernicke", None, "'zernike'"),
        ("mine.py", None, "does not exist"),
        ("mine.py", "1 / 0", "ZeroDivisionError"),
        ("mine.py", "DESIGN = 3", "defines no design"),
    ],
)
def test_a_design_that_cannot_be_had_is_named(tmp_path, name, code, words):
    if code:
        (tmp_path / name).write_text(code)
    with pytest.raises(qsr_lab.InputError, match=words):
        qsr_lab.load_bench(write_bench(tmp_path, hologram={"design": name}))


def test_nothing_outside_the_designs_branches_on_their_names():
    root, branch = Path(__file__).parents[2], re.compile(r"""design\s+(==|!=|in|not in)\s+\(?["']""")
    sources = [path for package in ("qsr_lab", "calibration") for path in (root / package).rglob("*.py")]
    assert len(sources) > 100
    assert not [
        p for p in sources if p.parent.name != "designs" and branch.search(p.read_text(encoding="utf-8"))
    ]
