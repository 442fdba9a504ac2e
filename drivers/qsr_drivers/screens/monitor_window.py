"""The process that fills a screen with a Qt window."""

import threading

from qsr_drivers.screens.parent import Parent


def main() -> None:
    parent = Parent()
    try:
        from PySide6.QtGui import QGuiApplication

        from qsr_drivers.screens.qt_panel import Panel
    except ImportError as error:
        parent.fail(
            f'The monitor driver needs Qt ({error}). Install the gui extra: pip install ".[gui]" '
            "in the qsr-lab folder."
        )
    application = QGuiApplication([])
    screens = application.screens()
    if parent.monitor >= len(screens):
        found = "; ".join(f"{n}: {s.size().height()} × {s.size().width()}" for n, s in enumerate(screens))
        parent.fail(
            f"There is no monitor {parent.monitor}. Extend the desktop to the SLM, "
            f"and set monitor in [slm] to its number ({found})."
        )
    screen = screens[parent.monitor]
    if screen.depth() < 24:
        parent.fail(
            f"Monitor {parent.monitor} has {screen.depth()}-bit colour, too few for 256 grey levels. "
            "Set it to 24 bits in the display settings."
        )
    panel = Panel(screen, parent)

    def forward_images() -> None:
        for image in parent.images(panel.rows * panel.columns):
            panel.received.emit(image)

    threading.Thread(target=forward_images, daemon=True).start()
    application.exec()


if __name__ == "__main__":
    main()
