"""The real window on a real session, worked by key presses and clicks."""

import signal
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

pytest.importorskip("PySide6.QtWidgets", reason="needs Qt's system libraries", exc_type=ImportError)

from PySide6.QtCore import Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QMessageBox

import qsr_lab
from benches import write_bench
from qsr_lab.app.window import open_job
from qsr_lab.bench.calibration_file import calibration_path
from qsr_lab.display.window import alerts
from qsr_lab.display.window.style import ALARM, GOOD
from qsr_lab.errors import DeviceError, InputError
from replay import PAIR, SIGNED_BENCH, frames_of, replay_session, setup_of

pytestmark = pytest.mark.slow


def shown(labels):
    return [float(label.text().strip("± ") or "nan") if label.text() != "—" else np.nan for label in labels]


def has_figures(window):
    return lambda: np.isfinite(shown(window.figures.values)).all()


def type_into(widget, text):
    widget.selectAll()
    QTest.keyClicks(widget, text)
    QTest.keyClick(widget, Qt.Key.Key_Return)


def click(button):
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)


def for_ever(window):
    yield lambda: False


def test_it_shows_the_frame_and_its_estimate(drive):
    frame, readout = frames_of()[0], setup_of().readout
    expected = readout.estimate(frame)
    session, camera = replay_session(frames=frame[None], pause_s=0.01)

    def script(window):
        yield lambda: len(window.traces.lines[2].getData()[1]) > 3
        assert shown(window.figures.values) == pytest.approx(expected[2:5], abs=5e-5)
        assert shown(window.figures.errors) == pytest.approx(expected[5:8], abs=5e-5)
        assert f"{expected.separation_z_nm:.1f}" in window.figures.lengths[2].text()
        assert window.alerts.status.widget.text() == "OK"
        assert [n.toPlainText() for n in window.counts.numbers] == [f"{n:,.0f}" for n in expected.counts]
        assert set(window.traces.lines[2].getData()[1]) == {expected.lz}
        assert set(window.traces.bands[2].opts["y1"]) == {expected.lz_high}
        np.testing.assert_array_equal(window.hologram.image.image, setup_of().levels)
        # Each mark sits on its spot's pixel in the drawn image, which is on a log scale.
        for (x, y), spot in zip(
            np.transpose(window.camera.marks.getData()), readout.spots.reshape(-1, 2), strict=True
        ):
            place = window.camera.image.mapFromParent(x, y)
            level = 254 * np.log(frame[tuple(spot)] - 100.0) / np.log(65435)
            assert window.camera.image.image[int(place.y()), int(place.x())] == pytest.approx(level, abs=3)
        assert window.sliders is None

    drive(session, script)
    assert not camera.is_streaming


def test_signs_and_centroid(drive):
    def script(window):
        yield has_figures(window)
        assert "signs + + +" in window.figures.besides.text()
        assert "cx " in window.figures.besides.text()

    drive(replay_session(SIGNED_BENCH, pause_s=0.01)[0], script)


def test_a_calibration_that_is_out_of_date_opens_the_page_that_mends_it(drive, tmp_path):
    bench = qsr_lab.load_bench(write_bench(tmp_path, simulation={"shutter": False}))
    calibration_path(bench).write_bytes(b"damaged")

    def script(window):
        page = window.calibrate
        yield lambda: window.age.text() == "Calibration unusable"
        assert window.page is page and "is damaged" in page.message.text()
        click(page.full)
        yield page.answer.isVisible
        assert "Block the beam" in page.message.text()  # The window now closes on this question.

    with open_job(bench) as job:
        drive(job, script)
        with pytest.raises(qsr_lab.CalibrationError):
            drive(job, for_ever, frames=3)


def test_trouble_is_plain_to_see(drive, monkeypatch):
    session, camera = replay_session(pause_s=0.01)
    saturated, spoilt = frames_of()[:1].copy(), frames_of()[:1].copy()
    saturated[(0, *setup_of().readout.spots[0, 0])] = 65535
    spoilt[(0, *setup_of().readout.spots[1, 0])] *= 8  # One order of a channel outshines its twin.
    monkeypatch.setattr(alerts, "HOLD_S", 1e9)

    def script(window):
        lamps, status = window.alerts.lamps, window.alerts.status
        yield has_figures(window)
        assert [lamp.colour for lamp in lamps.values()] == [None] * 3
        for frames, name, remedy in (
            (saturated, "saturated", "Shorten"),
            (spoilt, "poor fit", "qsr calibrate"),
        ):
            camera.frames = frames
            yield lambda name=name: status.widget.text() == name.upper()
            assert lamps[name].widget.grab().toImage().pixelColor(3, 3).name() == ALARM
            assert remedy in window.alerts.remedy.text()
            assert [value.text() for value in window.figures.values] == ["—"] * 3
        camera.frames, camera.skip = frames_of(), 7
        yield lambda: lamps["lost"].widget.text() == "LOST  7" and status.widget.text() == "OK"
        assert [lamp.colour for lamp in lamps.values()] == [ALARM] * 3
        monkeypatch.setattr(alerts, "HOLD_S", 0.01)
        yield lambda: [lamp.colour for lamp in lamps.values()] == [None] * 3

    drive(session, script)


def test_one_saturated_pixel_of_a_large_frame_stays_visible(drive):
    def script(window):
        yield has_figures(window)
        frame = np.full((2047, 2049), 100, np.uint16)
        frame[2046, 1001] = 65535
        window.camera.setRange(xRange=(0, 2049), yRange=(0, 2047))
        window.panel.present(frame, 65535)
        assert max(window.camera.image.image.shape) <= 512
        assert np.argwhere(window.camera.image.image == 255).tolist() == [[2046 // 5, 1001 // 5]]

    drive(replay_session(pause_s=0.01)[0], script)


def test_contrast_profile_and_snapshot(drive, tmp_path):
    frame = frames_of()[0]

    def script(window):
        panel, camera = window.panel, window.camera
        yield has_figures(window)
        row, column = setup_of().readout.spots[0, 0]
        camera.setRange(xRange=(column - 12, column + 12), yRange=(row - 12, row + 12))
        panel.log.click()
        panel.contrast.setValue(25)  # A tenth of full scale.
        ticks = {float(text): place for place, text in camera.bar.axis._tickLevels[0]}
        assert ticks[4000] == pytest.approx(4000 / 6540, abs=0.02)
        click(panel.auto)
        assert camera.image.image.max() >= 230 and (camera.image.image == 254).sum() <= 2
        panel.shows_profile.click()
        values = panel.curve.getData()[1]
        assert values.max() == frame[row - 2 : row + 3, column - 2 : column + 3].max()
        assert set(values) <= set(frame[camera.brightest_row()])
        click(panel.snapshot)
        click(panel.snapshot)

    drive(replay_session(frames=frame[None], pause_s=0.01)[0], script)
    snapshots = list(tmp_path.glob("snapshot-*.tif"))
    assert len(snapshots) == 2
    np.testing.assert_array_equal(tifffile.imread(snapshots[0]), frame)


@pytest.mark.parametrize("name", ["5a9fb9a/central.h5", "e2d4ec1/direct.h5"])
def test_an_old_recording_is_stepped_through(drive, name):
    path = Path(__file__).parents[1] / "released" / name
    with h5py.File(path) as file:
        stored = file["frames"]["lx"]

    def script(view):
        window = view.window()
        window.tabs.setCurrentIndex(4)
        page = window.review
        type_into(page.path, __file__)
        assert "not a recording" in page.message.text()
        page.path.setText(str(path))
        click(page.open)
        for row in (0, len(stored) - 1):
            page.view.slider.setValue(row)
            yield lambda row=row: shown(page.view.figures.values)[0] == pytest.approx(stored[row], abs=6e-5)

    drive(replay_session(pause_s=0.01)[0], script)


def test_exposure_averaging_and_sliders(drive):
    (session, camera), moves = replay_session(), []

    def script(window):
        yield has_figures(window)
        single = shown(window.figures.errors)[2]
        type_into(window.controls.averaging, "25")
        yield lambda: "in 25 frames" in window.figures.details.text()
        assert shown(window.figures.errors)[2] == pytest.approx(single / 5, rel=0.1)
        type_into(window.controls.exposure, window.controls.exposure.locale().toString(4.2))
        yield lambda: window.controls.exposure.value() == camera.exposure_ms == 4
        QTest.keyClick(window.sliders.sliders[1], Qt.Key.Key_PageUp)
        assert moves == [(0.08, 0.06, 0.15)]

    drive(session, script, move_pair=moves.append, pair=PAIR)


def test_recording_starts_stops_and_asks_before_replacing(drive, tmp_path):
    (session, _), seen = replay_session(pause_s=0.01), []
    path = tmp_path / "run.h5"

    def answer(window, button):
        click(window.controls.record)
        (question,) = [box for box in window.findChildren(QMessageBox) if box.isVisible()]
        click(question.button(button))

    def script(window):
        controls = window.controls
        type_into(controls.path, "<b>missing/run.h5")
        click(controls.record)
        assert "no folder <b>missing" in window.message.text()
        assert window.message.textFormat() == Qt.TextFormat.PlainText
        type_into(controls.path, "run.h5")
        click(controls.record)
        assert controls.record.text().startswith("Stop recording")
        start = len(seen)
        yield lambda: len(seen) > start + 5
        click(controls.record)
        with h5py.File(path) as file:
            assert len(file["frames"]) >= 5
            assert file["frames"]["lx"].tolist() == [seen[number].lx for number in file["frames"]["frame"]]
        assert (window.message.text(), window.message.colour) == ("Saved run.h5.", GOOD)
        assert controls.path.text() == "run_2.h5"
        before = path.read_bytes()
        type_into(controls.path, "run.h5")
        answer(window, QMessageBox.StandardButton.No)
        assert (session.recording_path, path.read_bytes()) == (None, before)
        controls.whole_frames.click()
        answer(window, QMessageBox.StandardButton.Yes)

    drive(session, script, on_estimate=seen.append)
    with h5py.File(path) as file:
        assert "image" in file["frames"].dtype.names
        assert file["closed"][()] == 1


def test_a_frozen_window_does_not_hold_up_acquisition(drive, tmp_path):
    seen, all_taken = [], threading.Event()
    is_frozen = threading.Event()

    def on_estimate(estimate):
        is_frozen.wait(60)
        seen.append(estimate.frame)
        if len(seen) == 100:
            all_taken.set()

    def script(window):
        is_frozen.set()
        assert all_taken.wait(60)
        yield lambda: False  # It must close by itself.

    drive(replay_session()[0], script, frames=100, record="run.h5", on_estimate=on_estimate)
    with h5py.File(tmp_path / "run.h5") as file:
        assert file["frames"]["frame"].tolist() == seen == list(range(100))


def test_a_dead_camera_is_shown_and_then_raised(drive):
    (session, camera), messages = replay_session(pause_s=0.01), []

    def script(window):
        yield has_figures(window)
        camera.error = DeviceError("The cable fell out.")
        yield window.message.isVisible
        messages.extend(
            [window.message.text(), window.alerts.status.widget.text(), window.figures.values[0].text()]
        )

    with pytest.raises(DeviceError, match="cable"):
        drive(session, script)
    assert messages == ["The run has stopped. The cable fell out.", "STOPPED", "—"]


def test_ctrl_c_closes_the_window_and_the_recording(drive, tmp_path):
    (session, camera), handler = replay_session(pause_s=0.01), signal.getsignal(signal.SIGINT)

    def script(window):
        yield has_figures(window)
        signal.raise_signal(signal.SIGINT)
        yield lambda: False

    with pytest.raises(KeyboardInterrupt):
        drive(session, script, record="run.h5")
    assert not camera.is_streaming
    assert signal.getsignal(signal.SIGINT) is handler
    with h5py.File(tmp_path / "run.h5") as file:
        assert file["closed"][()] == 1


def test_an_existing_recording_is_refused_before_the_window_opens(drive, tmp_path):
    (tmp_path / "run.h5").write_text("precious")
    with pytest.raises(InputError, match="already exists"):
        drive(replay_session()[0], for_ever, record="run.h5")
    assert (tmp_path / "run.h5").read_text() == "precious"
