"""A first day in the window, on a virtual laptop screen: align, calibrate, scan, record, reopen."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

pytest.importorskip("PySide6.QtWidgets", reason="needs Qt's system libraries", exc_type=ImportError)

from PySide6.QtCore import QPointF, Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication

import qsr_lab
from benches import write_bench
from qsr_lab.app.window import open_job
from qsr_lab.bench.calibration_file import calibration_path
from qsr_lab.display.window import show_alignment
from qsr_simulators import SimulatedBench

PAIR = (0.1, 0.06, 0.2)
RECORDED = 150
MISALIGNED = {
    "pair": PAIR,
    "paced": True,
    "camera_shift_px": [31, -22],
    "camera_rotation_deg": 20,
    "pupil_offset_px": [-11, 16],
    "aberration_rad": {"Z4": 1.0, "Z5": 0.2},
    "lag_ms": 20,
}
Z4_RAD_PER_MM = np.pi / np.sqrt(12) / (633e-6 * (62.5 / 0.8) ** 2)
"""Moving the camera δ away from the lens leaves the pupil phase -π u² δ R² / λf²."""
pytestmark = pytest.mark.slow
IS_ON_XVFB = "QSR_TEST_QT_PLATFORM" in os.environ


@pytest.mark.skipif(IS_ON_XVFB or not shutil.which("xvfb-run"), reason="needs Xvfb")
def test_the_whole_job_under_xvfb():
    """In a process of its own, since Qt keeps the first screen that it is given."""
    command = ["xvfb-run", "-a", "-s", "-screen 0 1366x768x24 -nolisten tcp", sys.executable, "-m", "pytest"]
    environment = os.environ | {"QSR_TEST_QT_PLATFORM": "xcb"}
    done = subprocess.run(
        [*command, "-q", f"{__file__}::test_the_whole_job"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "1 passed" in done.stdout, done.stdout + done.stderr


@pytest.mark.skipif(not IS_ON_XVFB and bool(shutil.which("xvfb-run")), reason="runs under Xvfb, above")
def test_the_whole_job(drive, tmp_path):
    bench = qsr_lab.load_bench(
        write_bench(tmp_path, optics={"numerical_aperture": 0.1}, simulation=MISALIGNED)
    )
    simulated = SimulatedBench(bench)

    def script(window):
        yield from align(window, simulated)
        yield from calibrate(window, calibration_path(bench))
        yield from scan(window, tmp_path)
        yield from measure(window)
        yield from review(window, tmp_path)
        yield from switch_design(window)

    with open_job(bench, simulated) as job:
        drive(job, script, show=show_alignment)
    analysis = qsr_lab.analyze(tmp_path / "day.h5")
    joint = analysis.joint
    assert (abs(np.subtract((joint.lx, joint.ly, joint.lz), PAIR)) < (0.002, 0.002, 0.005)).all()
    assert [text for _, text in analysis.summary.notes] == ["<b>Lampe aus, 20 °C"]


def align(window, simulated):
    page = window.align
    yield lambda: page.view is not None
    assert 0.5 < page.view.peak < 0.8 and page.view.focus < 0.6
    row, column = np.rint(page.view.found[0]).astype(int)
    camera = page.camera
    camera.setRange(xRange=(column - 9, column + 9), yRange=(row - 9, row + 9))
    camera.scene().sigMouseMoved.emit(camera.getViewBox().mapViewToScene(QPointF(column + 0.5, row + 0.5)))
    title = camera.getPlotItem().titleLabel.text
    assert title == f"row {row}, column {column}: {page.view.pixels[row, column]} ADU"
    camera.frame_on(np.array([(0, 0), page.view.pixels.shape]))
    click(page.patterns["outline"])
    yield lambda: "spills" in page.advice.text()
    look_at(window, "align")

    obey(page.advice.text(), simulated)
    click(page.survey)
    click(page.auto)
    yield lambda: "Aligned" in page.advice.text()
    assert page.view.focus > 0.9
    click(page.patterns["hologram"])
    click(page.auto)
    yield lambda: page.view.pattern.name == "hologram" and 0.5 < page.view.peak < 0.8
    assert np.abs(page.view.found - page.view.expected).max() < 5
    look_at(window, "aligned")


def obey(advice, simulated):
    """Turns the simulator's knobs by what the window says, and by nothing else."""

    def moved(*ways):
        found = [re.search(rf"(\d+) px \([\d.]+ mm\) {way}", advice) for way in ways]
        up, down, left, right = (int(match[1]) if match else 0 for match in found)
        return np.array([down - up, right - left])

    truth, (length_mm, way) = simulated.truth, re.search(r"([\d.]+) mm (towards|away)", advice).groups()
    rows_and_columns = [f"to {side} {axis}" for axis in ("rows", "columns") for side in ("lower", "higher")]
    defocus = Z4_RAD_PER_MM * float(length_mm) * (1 if way == "towards" else -1)
    simulated.change(
        camera_shift_px=(truth.camera_shift_px + moved("up", "down", "left", "right")).tolist(),
        pupil_offset_px=(truth.pupil_offset_px + moved(*rows_and_columns)).tolist(),
        aberration_rad=truth.aberration_rad | {"Z4": truth.aberration_rad["Z4"] + defocus},
    )


def calibrate(window, path):
    page = window.calibrate
    turn_to(window, "Calibrate")
    assert window.age.text() == "Not calibrated" and not page.quick.isEnabled()
    click(page.full)
    yield lambda: page.steps["camera"].isVisible() and page.bar.value()
    assert not window.tabs.isTabEnabled(2)
    look_at(window, "calibrating")
    click(page.cancel)
    yield page.resume.isEnabled
    click(page.resume)
    yield page.full.isEnabled
    assert page.message.text().startswith("Done") and window.age.text().startswith("Calibrated")
    assert "plain camera" in page.message.text()
    assert all(row.isVisible() and row.picture.pixels.std() > 10 for row in page.steps.values())
    look_at(window, "calibrated")

    before = path.read_bytes()
    click(page.full)
    yield lambda: page.steps["camera"].isVisible()
    click(page.cancel)
    yield page.full.isEnabled
    assert "unchanged" in page.message.text() and path.read_bytes() == before
    click(page.quick)
    yield page.full.isEnabled
    assert page.message.text().startswith("Done") and path.read_bytes() != before


def scan(window, folder):
    page = window.scan
    turn_to(window, "Scan")
    page.designs["direct"].click()
    page.points.setValue(3)
    page.repeats.setValue(20)
    page.path.setText("mse.h5")
    click(page.start)
    yield lambda: page.picture.pixels is not None
    first = page.picture.pixels
    look_at(window, "scanning")
    click(page.cancel)
    yield page.start.isEnabled
    if page.message.text().startswith("Cancelled"):  # Unless it has just finished.
        click(page.start)
        yield page.start.isEnabled
    assert page.message.text().startswith("Done") and page.path.text() == "mse_2.h5"
    assert not np.array_equal(page.picture.pixels, first) and (folder / "mse.figure.png").exists()
    rows = list(csv.DictReader((folder / "mse.figure.csv").read_text().splitlines()))
    assert [row["design"] for row in rows] == ["zernike"] * 3 + ["direct"] * 3
    assert all(abs(float(row["bias"])) < 0.002 for row in rows if float(row["set_l"]))
    look_at(window, "scanned")


def review(window, folder):
    page = window.review
    with h5py.File(folder / "day.h5") as file:
        frames, lx = file["frames"]["frame"], file["frames"]["lx"]
    turn_to(window, "Review")
    assert len(frames) == RECORDED
    page.view.slider.setValue(RECORDED - 2)
    click(page.view.forward)
    yield lambda: f"frame {frames[-1]} " in page.view.status.text()
    assert float(page.view.figures.values[0].text()) == pytest.approx(lx[-1], abs=6e-5)
    page.view.panel.shows_profile.click()
    look_at(window, "review")
    page.path.setText("mse.h5")
    click(page.open)
    yield lambda: page.picture.pixels is not None
    np.testing.assert_array_equal(page.picture.pixels, window.scan.picture.pixels)
    look_at(window, "review_scan")


def switch_design(window):
    """The scan has calibrated the plain camera, and no mask has been tuned."""
    turn_to(window, "Measure")
    window.design.textActivated.emit("mask")
    assert "no mask.npy" in window.message.text() and window.design.currentText() == "zernike"
    window.design.textActivated.emit("direct")
    yield lambda: window.measure.view is not None
    view = window.measure.view
    view.controls.exposure.setValue(0.1)
    yield lambda: view.alerts.status.widget.text() == "OK" and view.figures.values[0].text() != "—"
    assert float(view.figures.values[0].text()) == pytest.approx(PAIR[0], abs=0.003)
    look_at(window, "direct")


def measure(window):
    turn_to(window, "Measure")
    yield lambda: window.measure.view is not None
    view = window.measure.view

    def status_is(text):
        return lambda: view.alerts.status.widget.text() == text

    yield status_is("OK")
    for button, cause in (
        (window.shutter, "The shutter is closed."),
        (window.measure.blank, "The SLM is blank."),
    ):
        click(button)
        yield status_is("NO LIGHT")
        assert view.alerts.remedy.text() == cause
        yield lambda: view.figures.values[0].text() == "—"
        look_at(window, "dark")
        click(button)
        yield status_is("OK")
    view.controls.path.setText("day.h5")
    view.controls.frames.setValue(RECORDED)
    yield lambda: not view.alerts.remedy.isVisible()
    view.notes.text.setText("<b>Lampe aus, 20 °C")
    click(view.controls.record)
    QTest.keyClick(view.notes.text, Qt.Key.Key_Return)
    window.refresh()
    assert not window.tabs.isTabEnabled(0) and not window.measure.blank.isEnabled()
    yield lambda: view.message.text() == "Saved day.h5."
    assert "misfit 0." in view.progress.text()
    assert re.search(r"95%: 0\.\d+ to 0\.\d+.*systematic 0\.\d+", view.figures.intervals[0].text())
    look_at(window, "measure")
    yield lambda: window.tabs.isTabEnabled(0)


def click(button):
    assert button.isEnabled()
    QTest.mouseClick(button, Qt.MouseButton.LeftButton)


def turn_to(window, name):
    index = [window.tabs.tabText(index) for index in range(window.tabs.count())].index(name)
    QTest.mouseClick(window.tabs, Qt.MouseButton.LeftButton, pos=window.tabs.tabRect(index).center())


def look_at(window, name):
    """Checks that it fits a laptop, and saves a picture in the folder QSR_SCREENSHOTS, if that is set."""
    assert window.minimumSizeHint().width() <= 1280 and window.minimumSizeHint().height() <= 700
    if folder := os.environ.get("QSR_SCREENSHOTS"):
        QApplication.sendPostedEvents()
        window.grab().save(str(Path(folder) / f"{name}.png"))
