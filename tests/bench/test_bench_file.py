import re

import pytest

import qsr_lab
from benches import write_bench
from qsr_lab.app.cli import main
from qsr_lab.bench.template import bench_template


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"camera": {"exposure": 3}}, "Did you mean 'exposure_ms'"),
        ({"optic": {"a": 1}}, "Did you mean 'optics'"),
        ({"simulation": {"lag": 3}}, "Did you mean 'lag_ms'"),
        ({"optics": {"wavelength_nm": None}}, "'wavelength_nm' is missing"),
        ({"optics": {"wavelength_nm": 6.33e-7}}, "check the unit"),
        ({"optics": {"wavelength_nm": "633 nm"}}, "must be a number"),
        ({"optics": {"pupil_radius_mm": 2}}, "larger than the panel.*at most 0.96"),
        ({"optics": {"focal_length_mm": 1000}}, "no room.*shorter lens"),
        ({"optics": {"focal_length_mm": 5}}, "too coarse"),
        ({"slm": {"shape": [240]}}, "list of 2"),
        ({"slm": {"shape": None}}, "Add shape"),
        ({"slm": {"driver": "micromanager"}}, "Add config"),
        ({"readout": {"pixels": "some"}}, "'central', 'all'"),
        ({"readout": {"track_centroid": 1}}, "true or false"),
        ({"readout": {"steer": True}}, "track_centroid = true"),
        ({"hologram": {"design": "mask"}}, "qsr design"),
        ({"hologram": {"design": "mask", "mask": "gone.npy"}}, "Cannot read the mask"),
        ({"hologram": {"weights": [1, 1]}}, "2 entries.*4 channels"),
        ({"hologram": {"modes": [1, 0]}}, "Noll index"),
        ({"hologram": {"modes": [1, 2, 3]}}, "cannot measure.*lz"),
        ({"hologram": {"carriers": [[20, 10], [10, 20], [-10, 20], [-20, 10]]}}, "off the sensor"),
        ({"hologram": {"carriers": [[3.5, 0], [7, 0], [10.5, 0], [14, 0]]}}, "mixing product"),
        ({"hologram": {"carriers": [[12, 6], [12, 6], [-6, 12], [-12, 6]]}}, "another spot"),
        ({"hologram": {"carriers": [[40, 6], [6, 12], [-6, 12], [-12, 6]]}}, "too fine"),
    ],
)
@pytest.mark.slow
def test_a_mistake_is_named_with_its_remedy(tmp_path, capsys, changes, words):
    assert main(["run", str(write_bench(tmp_path, **changes)), "--frames", "1"]) == 1
    shown = capsys.readouterr()
    assert re.search(words, shown.err) and not shown.out


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_opens(tmp_path, encoding):
    path = tmp_path / "bench.toml"
    path.write_bytes(("# 8 µm\n" + bench_template()).replace("\n", "\r\n").encode(encoding))
    assert qsr_lab.load_bench(path).slm == qsr_lab.demo_bench().slm


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("version = 1", "version = 2", "Write version = 1, or upgrade"),
        ("= 1.28", "= 1,28", "line 8"),
        ('# config = "rig.cfg"', 'config = "C:\\new\\rig.cfg"', "single quotes"),
    ],
)
def test_unreadable_text_is_explained(tmp_path, old, new, words):
    path = tmp_path / "bench.toml"
    path.write_text(bench_template().replace(old, new, 1))
    with pytest.raises(qsr_lab.InputError, match=words):
        qsr_lab.load_bench(path)


def test_paths_are_relative_to_the_file(tmp_path):
    bench = qsr_lab.load_bench(write_bench(tmp_path, hologram={"mask": "masks\\m.npy"}))
    assert bench.hologram.mask == tmp_path.resolve() / "masks" / "m.npy"
