"""The process that fills a screen with a Qt window."""

import threading
from typing import Any

from qsr_drivers.screens.awake import keep_display_awake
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
    screen = _find_screen(application.screens(), parent)
    if screen.depth() < 24:
        parent.fail(
            f"Monitor {parent.monitor!r} has {screen.depth()}-bit colour, too few for 256 grey levels. "
            "Set it to 24 bits in the display settings."
        )
    keep_display_awake()
    panel = Panel(screen, parent)

    def forward_images() -> None:
        for image in parent.images(panel.rows * panel.columns):
            panel.received.emit(image)

    threading.Thread(target=forward_images, daemon=True).start()
    application.exec()


def _find_screen(screens: list[Any], parent: Parent) -> Any:
    wanted = parent.monitor
    if isinstance(wanted, int):
        found = screens[wanted : wanted + 1]
    else:
        found = [screen for screen in screens if wanted.casefold() in map(str.casefold, _names(screen))]
    if len(found) == 1:
        return found[0]
    listed = "; ".join(f"{number}: {_described(screen)}" for number, screen in enumerate(screens))
    cause = f"Several monitors are called {wanted!r}" if found else f"There is no monitor {wanted!r}"
    parent.fail(
        f"{cause}. Extend the desktop to the SLM, and set monitor in [slm] to its name or number ({listed})."
    )


def _described(screen: Any) -> str:
    return f"{screen.size().height()} × {screen.size().width()}, {' or '.join(map(repr, _names(screen)))}"


def _names(screen: Any) -> list[str]:
    return [name for name in dict.fromkeys((screen.name(), screen.model(), screen.serialNumber())) if name]


if __name__ == "__main__":
    main()
