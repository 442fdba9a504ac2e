"""A stored file from someone else runs no code, and a damaged mask or sorter is refused."""

import io
import shutil
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

import qsr_lab
from qsr_lab.app.cli import main
from qsr_lab.files.masks import read_mask, write_mask
from qsr_lab.files.sorters import read_sorter, write_sorter
from qsr_lab.optics.sorter import Sorter

RELEASE = Path(__file__).with_name("e2d4ec1")
NAMING_CODE = """
[optics]
wavelength_nm = 633
focal_length_mm = 62.5
pupil_radius_mm = 0.8
[slm]
driver = "slmsuite"
class = "leaves_a_mark:Slm"
pitch_um = 8
[camera]
driver = "leaves_a_mark:Camera"
pitch_um = 15
exposure_ms = 10
[hologram]
design = "leaves_a_mark.py"
"""


@pytest.fixture
def mark(tmp_path, monkeypatch):
    """The file that appears if the module beside the release's files is run."""
    shutil.copytree(RELEASE, tmp_path, dirs_exist_ok=True)
    (tmp_path / "leaves_a_mark.py").write_text("open('mark', 'w').close()")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path / "mark"
    sys.modules.pop("leaves_a_mark", None)


class LeavesAMark:
    def __reduce__(self):
        return Path.touch, (Path("mark"),)


def pickled_array():
    np.save(file := io.BytesIO(), np.array([LeavesAMark()]), allow_pickle=True)
    return file.getvalue()


def with_member(archive, name, content):
    with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(changed := io.BytesIO(), "w") as new:
        for member in old.namelist():
            new.writestr(member, content if member == name else old.read(member))
    return changed.getvalue()


def test_the_mark_appears_when_such_code_does_run(mark):
    np.load(io.BytesIO(pickled_array()), allow_pickle=True)
    mark.unlink()
    Path("bench.toml").write_text(NAMING_CODE)
    assert main(["check", "bench.toml"]) == 1 and mark.exists()


def test_the_bench_and_calibration_in_a_recording_run_nothing(mark):
    calibration = with_member(Path("direct.calibration.npz").read_bytes(), "index.npy", pickled_array())
    with h5py.File("direct.h5", "r+") as recording:
        for name, content in (("bench", NAMING_CODE.encode()), ("calibration", calibration)):
            is_text = recording[name].dtype != np.uint8
            del recording[name]
            recording[name] = content.decode() if is_text else np.frombuffer(content, np.uint8)
    assert main(["analyze", "direct.h5", "--summary", "summary.json"]) == 0
    assert main(["analyze", "direct.h5", "--bench", "direct.toml"]) == 0
    assert not mark.exists()


@pytest.mark.parametrize("name", ["sorter.calibration.npz", "sorter.npz"])
def test_no_member_of_an_archive_is_unpickled(mark, name):
    whole = Path(name).read_bytes()
    for member in zipfile.ZipFile(io.BytesIO(whole)).namelist():
        Path(name).write_bytes(with_member(whole, member, pickled_array()))
        with pytest.raises(qsr_lab.QsrError, match="allow_pickle"):
            read_sorter(Path(name)) if name == "sorter.npz" else qsr_lab.hologram("sorter.toml")
    assert not mark.exists()


def test_a_calibration_that_names_a_design_does_not_run_it(mark):
    path = Path("direct.calibration.npz")
    with np.load(path) as archive:
        index = archive["index"].tobytes().replace(b'"direct"', b'"leaves_a_mark.py"')
    np.save(file := io.BytesIO(), np.frombuffer(index, np.uint8))
    path.write_bytes(with_member(path.read_bytes(), "index.npy", file.getvalue()))
    with pytest.raises(qsr_lab.CalibrationError, match="design"):
        qsr_lab.load_readout("direct.toml")
    main(["check", "direct.toml"])
    assert not mark.exists()


def test_a_mask_is_not_unpickled(mark):
    Path("mask.npy").write_bytes(pickled_array())
    with pytest.raises(qsr_lab.InputError, match="allow_pickle"):
        read_mask(Path("mask.npy"))
    assert not mark.exists()


def damages(whole, count):
    """A flipped bit, 512 bytes of zeros or of noise, or a cut. Two in three are near an end."""
    random = np.random.default_rng(0)
    for kind in np.arange(count) % 4:
        content = bytearray(whole)
        at = random.choice(
            [random.integers(200), random.integers(len(whole)), len(whole) - random.integers(1, 400)]
        )
        size = len(whole[at : at + 512])
        if kind == 0:
            content[at] ^= 1 << random.integers(8)
        elif kind == 3:
            del content[at:]
        else:
            content[at : at + size] = bytes(size) if kind == 1 else random.bytes(size)
        yield content


MASK = np.random.default_rng(1).uniform(-3, 3, (48, 48))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("write", "read", "stored"),
    [(write_mask, read_mask, MASK), (write_sorter, read_sorter, Sorter((MASK, -MASK), (1.0, 1.5), (0.25,)))],
    ids=["mask", "sorter"],
)
def test_500_damages_change_nothing_or_are_refused(tmp_path, write, read, stored):
    write(path := tmp_path / "stored", stored)
    whole, refused = read(path), 0
    for content in damages(path.read_bytes(), 500):
        path.write_bytes(content)
        try:
            found = read(path)
        except qsr_lab.InputError:
            refused += 1
        else:
            np.testing.assert_equal(*(vars(x) if isinstance(x, Sorter) else x for x in (found, whole)))
    assert refused > 400


def test_numpy_and_users_own_masks_agree_with_ours(tmp_path):
    write_mask(path := tmp_path / "mask.npy", MASK)
    np.save(path, 2 * np.load(path))
    np.testing.assert_array_equal(read_mask(path), 2 * MASK)
