"""What a scan with repeats finds, and its table."""

import csv
import io
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from qsr_calibration.scan.figure import precision_figure
from qsr_calibration.scan.points import PrecisionPoint, Provenance
from qsr_lab.estimation.result import ADVICE


@dataclass(frozen=True, repr=False)
class PrecisionScan:
    """The mean squared error against separation, for each design and exposure."""

    points: tuple[PrecisionPoint, ...]
    """A row for each design, separation and exposure, so `pandas.DataFrame` takes them."""
    provenance: Provenance
    """How the pair was made, and on what bench."""
    planned: int
    """How many points the whole scan has. One that was interrupted holds fewer."""

    def figure(self) -> Figure:
        """Draw the mean squared error times the photon number, with its bounds.

        Returns:
            A Matplotlib figure. Save it with its `savefig`.
        """
        return precision_figure(self.points, self.provenance)

    def table(self) -> str:
        """The points as CSV.

        Returns:
            The text, with a heading. A number that does not exist is left empty.
        """
        text = io.StringIO()
        writer = csv.DictWriter(text, PrecisionPoint._fields, lineterminator="\n")
        writer.writeheader()
        for point in self.points:
            # A spreadsheet would run a name that begins like a formula.
            name = "'" * (not point.design[:1].isalnum()) + point.design
            writer.writerow(as_row(point) | {"design": name})
        return text.getvalue()

    def __repr__(self) -> str:
        return self.table()


def as_row(point: NamedTuple) -> dict[str, Any]:
    """Ready for JSON or CSV."""
    return {name: shortened(value) for name, value in point._asdict().items()}


def shortened(value: object) -> object:
    """Six digits are far more than any σ here supports. None stands for a number that does not exist."""
    if not isinstance(value, float):
        return value
    return float(f"{value:.6g}") if math.isfinite(value) else None


def cautions(scan: PrecisionScan) -> list[str]:
    """What to know before using the figure."""
    found = []
    if len(scan.points) < scan.planned:
        found.append(f"The scan is unfinished: it has {len(scan.points)} of {scan.planned} points.")
    for design, exposure_ms in dict.fromkeys((point.design, point.exposure_ms) for point in scan.points):
        series = [p for p in scan.points if (p.design, p.exposure_ms) == (design, exposure_ms)]
        if flawed := [point.status for point in series if point.is_doubtful]:
            status = max(flawed, key=flawed.count)
            found.append(
                f"{design} at {exposure_ms:.3g} ms is {status} at {len(flawed)} of {len(series)} points. "
                f"{ADVICE.get(status, '')}"
            )
    return found
