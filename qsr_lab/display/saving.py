"""Saves figures in the formats that journals take."""

from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from qsr_lab.errors import InputError
from qsr_lab.files.atomic import atomic_write

_JOURNAL_DPI = 300


def check_figure_path(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or not path.parent.is_dir() or path.is_dir():
        raise InputError(
            f"Cannot save the plot as {path}. Give a .png, .pdf or .svg in a folder that exists."
        )


def save_figure(figure: Figure, path: Path, dpi: int = _JOURNAL_DPI) -> None:
    # Journals refuse Type 3 fonts, which are Matplotlib's default.
    with rc_context({"pdf.fonttype": 42}), atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=dpi)
