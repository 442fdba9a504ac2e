"""A Qt window that covers one screen, one image pixel to one screen pixel."""

from PySide6.QtCore import QEvent, Qt, QTimer, Signal
from PySide6.QtGui import QGuiApplication, QImage, QPainter, QPaintEvent, QRasterWindow, QScreen

from qsr_drivers.screens.parent import Parent

_INVISIBLE_PLATFORMS = ("offscreen", "minimal")
_WATCH_MS = 20


class Panel(QRasterWindow):
    received = Signal(object)

    def __init__(self, screen: QScreen, parent: Parent) -> None:
        super().__init__()
        self._parent, self._geometry = parent, screen.geometry()
        self.rows, self.columns = self._geometry.height(), self._geometry.width()
        self._scale = screen.devicePixelRatio()
        self._levels = bytes(self.rows * self.columns)
        self._owes_answer = True
        self.received.connect(self._display, Qt.ConnectionType.QueuedConnection)
        self.setTitle("qsr SLM")
        self.setFlags(
            Qt.WindowType.Window
            | Qt.WindowType.FramelessWindowHint
            | Qt.WindowType.WindowStaysOnTopHint
            | Qt.WindowType.WindowDoesNotAcceptFocus
        )
        self.setCursor(Qt.CursorShape.BlankCursor)
        self.setScreen(screen)
        self.setGeometry(self._geometry)
        self._screen, self._name = screen, screen.name()
        self.showFullScreen()
        # A run shows one image for hours, so the screen is watched between images too.
        self._watch = QTimer(self, interval=_WATCH_MS)
        self._watch.timeout.connect(self._check_screen)

    def event(self, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Close:
            # A stray Alt-F4 would take the hologram away in the middle of a run.
            event.ignore()
            return True
        return super().event(event)

    def paintEvent(self, event: QPaintEvent) -> None:
        image = QImage(self._levels, self.columns, self.rows, self.columns, QImage.Format.Format_Grayscale8)
        with QPainter(self) as painter:
            painter.drawImage(0, 0, image)
        # A window manager may map the window before it gives it the whole screen.
        if self._owes_answer and (self._covers_screen() or self._scale != 1):
            self._owes_answer = False
            # Qt hands the painting to the display only after this method returns.
            QTimer.singleShot(0, self._confirm)

    def _covers_screen(self) -> bool:
        return self.geometry() == self._geometry == self.screen().geometry()

    def _check_screen(self) -> None:
        # The screen that takes the window over may have the same size and place as the one that went.
        is_same = self._screen in QGuiApplication.screens() and self.screen() is self._screen
        if not (is_same and self._covers_screen() and self.devicePixelRatio() == 1):
            self._parent.lose_screen()

    def _display(self, levels: bytes) -> None:
        self._check_screen()
        self._levels, self._owes_answer = levels, True
        self.update()
        # Paint now, not at Qt's next tick.
        QGuiApplication.sendEvent(self, QEvent(QEvent.Type.UpdateRequest))

    def _confirm(self) -> None:
        QGuiApplication.sync()
        notes = {}
        if (platform := QGuiApplication.platformName()) in _INVISIBLE_PLATFORMS:
            notes["warning"] = f"Qt's {platform} platform shows nothing on the SLM. Unset QT_QPA_PLATFORM."
        self._parent.answer(rows=self.rows, columns=self.columns, scale=self._scale, name=self._name, **notes)
        if self._scale == 1:
            self._watch.start()
