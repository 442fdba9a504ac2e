import dataclasses
import tomllib
from pathlib import Path

import numpy as np
import pytest

import qsr_lab
from benches import write_bench
from qsr_lab.bench.loading import as_bench, parse_bench
from qsr_lab.bench.schema import as_table, parse_table
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.template import bench_template


def template_bench():
    return parse_bench(bench_template())


def test_replace_changes_one_key_and_keeps_the_rest_and_the_path(tmp_path):
    bench = qsr_lab.load_bench(write_bench(tmp_path))
    changed = bench.replace(camera={"exposure_ms": np.float32(3)}, simulation={"pair": np.zeros(3)})
    assert changed.camera == dataclasses.replace(bench.camera, exposure_ms=3)
    assert changed.simulation == {**bench.simulation, "pair": [0, 0, 0]}
    assert changed.path == bench.path
    assert parse_bench(changed.text, bench.path) == changed


def test_nested_tables_merge_and_none_removes():
    bench = template_bench().replace(optics={"second_pass": {"distance_mm": 160, "offset_px": (0, 480)}})
    moved = bench.replace(optics={"second_pass": {"distance_mm": 100}}).optics.second_pass
    assert (moved.distance_mm, moved.offset_px) == (100, (0, 480))
    assert bench.replace(optics={"second_pass": None}).optics == template_bench().optics
    assert bench.replace(optics=template_bench().optics).optics.second_pass is None


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"camera": {"exposure": 3}}, "Did you mean 'exposure_ms'"),
        ({"camera": {"exposure_ms": -3}}, "out of range"),
        ({"camera": {"exposure_ms": 10**400}}, "must be a number"),
        ({"sources": {"brightness_ratio": 0}}, "out of range. Use 0.001 to 1000"),
        ({"camera": {"driver": " "}}, "driver is empty"),
        ({"camera": 3}, "must be a section"),
        ({"readout": {"steer": True, "track_centroid": False}}, "track_centroid"),
        ({"optics": {"second_pass": {"distance_mm": 9}}}, r"'offset_px' is missing from \[optics.second_"),
        *(
            ({"sources": {"brightness_ratio": wrong}}, 'must be "fit", or a number from 0.001 to 1000')
            for wrong in ("fitted", "0,5", True, [1])
        ),
    ],
)
def test_changes_are_checked_as_a_file_is(changes, words):
    with pytest.raises(qsr_lab.InputError, match=words):
        template_bench().replace(**changes)


def test_from_dict_gives_the_bench_of_the_file():
    made = Bench.from_dict(tomllib.loads(bench_template()))
    assert dataclasses.replace(made, text=bench_template()) == template_bench()


def test_a_bench_edited_by_any_route_is_checked_and_described_when_used():
    bench = template_bench()
    assert as_bench(bench) == bench
    longer = dataclasses.replace(bench, camera=dataclasses.replace(bench.camera, exposure_ms=25))
    assert parse_bench(as_bench(longer).text).camera.exposure_ms == 25
    bench.simulation["seed"] = 7
    assert parse_bench(as_bench(bench).text).simulation["seed"] == 7
    with pytest.raises(qsr_lab.InputError, match="true or false"):
        as_bench(dataclasses.replace(bench, readout=dataclasses.replace(bench.readout, steer=0)))


def test_saving_keeps_comments_and_paths_point_at_the_same_files(tmp_path):
    template_bench().save(tmp_path / "a.toml")
    assert (tmp_path / "a.toml").read_text(encoding="utf-8") == bench_template()
    bench = qsr_lab.load_bench(tmp_path / "a.toml").replace(slm={"phase_sweep": "sweep.csv"})
    assert 'phase_sweep = "sweep.csv"' in bench.text
    (tmp_path / "other").mkdir()
    saved = bench.save(tmp_path / "other" / "b.toml")
    assert saved == qsr_lab.load_bench(tmp_path / "other" / "b.toml")
    assert saved.slm.phase_sweep == tmp_path.resolve() / "sweep.csv"


def test_an_object_reaches_a_driver_as_an_option_but_cannot_be_saved(tmp_path):
    handle = object()
    bench = as_bench(template_bench().replace(camera={"options": {"handle": handle}}))
    assert bench.camera.options["handle"] is handle and "<object>" in bench.text
    with pytest.raises(qsr_lab.InputError, match="options"):
        bench.save(tmp_path / "bench.toml")


def test_a_key_may_differ_from_its_field():
    @dataclasses.dataclass
    class Section:
        kind: str = dataclasses.field(default="", metadata={"key": "class"})

    assert parse_table(Section, {"class": "a"}, "slm", Path()) == Section("a")
    assert as_table(Section("a"), Path()) == {"class": "a"}


def test_what_can_mean_only_one_thing_is_read():
    text = bench_template().replace("= 633", '= "633"').replace("version = 1", 'version = "1"')
    text = text.replace('"simulated"', '"Simulated"').replace('"central"', '"Ｃentral."')
    assert (
        dataclasses.replace(parse_bench(f"```toml\n{text}```\n"), text=bench_template()) == template_bench()
    )


def test_pasted_typography_is_read_but_text_in_quotes_stays():
    text = bench_template().replace("[0.08,", "[−0.08,").replace('"zernike"  ', "“zernike”  ")
    text = text.replace('# config = "rig.cfg"', 'device = "a\u00a0b"', 1).replace(" = ", "\u00a0=\u202f")
    bench = parse_bench(text)
    assert (bench.simulation["pair"][0], bench.slm.device) == (-0.08, "a\u00a0b")
    assert bench.hologram.design == "zernike"
