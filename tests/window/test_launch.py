"""Where no window can open, the user gets a remedy and not an abort."""

import sys

import pytest

from qsr_lab.display.window import check_window
from qsr_lab.errors import QsrError

pytest.importorskip("PySide6.QtWidgets", reason="needs Qt's system libraries", exc_type=ImportError)


def test_without_the_gui_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyqtgraph", None)
    with pytest.raises(QsrError, match=r'needs pyqtgraph.*pip install "\.\[gui\]"'):
        check_window()


@pytest.mark.skipif(sys.platform in ("win32", "darwin"), reason="these always have a display")
@pytest.mark.parametrize(
    ("platform", "message"), [("", "no display"), ("xcb", "cannot open a window.*DISPLAY")]
)
def test_without_a_display(monkeypatch, platform, message):
    monkeypatch.setattr("PySide6.QtWidgets.QApplication.instance", lambda: None)
    monkeypatch.setenv("QT_QPA_PLATFORM", platform)
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(QsrError, match=message):
        check_window()
