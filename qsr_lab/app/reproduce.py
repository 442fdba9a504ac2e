"""The paper's two figures and their numbers, written to a folder."""

from pathlib import Path

from qsr_lab.arrays import Progress
from qsr_lab.display.paper_figures import axial_figure, lateral_figure
from qsr_lab.display.progress import notebook_progress
from qsr_lab.errors import InputError
from qsr_lab.files.atomic import atomic_write
from qsr_lab.paper import reproduce as numbers

FILES = ("figure1.csv", "figure2.csv", "curves.csv", "figure1.png", "figure2.png")


def reproduce(
    folder: str | Path,
    *,
    frames: int = 20_000,
    photons: float = 1e6,
    seed: int = 0,
    progress: Progress = notebook_progress,
) -> numbers.Reproduction:
    """Write figure1 and figure2 as PNG and CSV, and the bounds' curves as curves.csv.

    Args:
        folder: Where to write. It is made if need be.
        frames: Simulated at each point.
        photons: In each frame.
        seed: Of the simulation.
        progress: Called with a task and the fraction of it that is done.

    Returns:
        The figures' points and curves, as `lateral` and `axial`.
    """
    folder = Path(folder)
    numbers.check_settings(frames, photons, seed)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from error
    result = numbers.reproduce(frames, photons, seed, progress=progress)
    tables = numbers.points_csv(result.lateral), numbers.points_csv(result.axial), numbers.curves_csv(result)
    for name, text in zip(FILES[:3], tables, strict=True):
        with atomic_write(folder / name) as file:
            file.write(text.encode())
    for name, draw in zip(FILES[3:], (lateral_figure, axial_figure), strict=True):
        with atomic_write(folder / name) as file:
            draw(result).savefig(file, format="png", dpi=130)
    return result
