"""A calibration as it grows, saved so that the last whole one stays in force until it is whole too."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from qsr_calibration.report import report_path
from qsr_lab.bench.archive import Archive, write_archive
from qsr_lab.bench.calibration_file import put_in_force, unfinished_path


@dataclass
class Record:
    path: Path
    """Of the calibration in force."""
    archive: Archive
    protects: bool
    """Whether a whole calibration is in force, which this one must not replace before it is whole."""
    supersedes: bool = True
    """Whether this one takes the place of any unfinished calibration. One more response does not."""

    @property
    def report_path(self) -> Path:
        return report_path(unfinished_path(self.path) if self.protects else self.path)

    def save(self, archive: Archive, is_last: bool, tuned_mask: Path | None = None) -> None:
        """`tuned_mask` is the file whose unfinished successor the newest response was measured with."""
        unfinished = unfinished_path(self.path)
        if is_last and archive.is_whole:
            archive = replace(archive, tuning=None)
            put_in_force(self.path, archive, tuned_mask)
            self.protects = False
        else:
            write_archive(unfinished if self.protects else self.path, archive)
        self.archive = archive
        if self.supersedes and not self.protects:
            unfinished.unlink(missing_ok=True)
            # A viewer may hold the report open, and it does no harm.
            with suppress(OSError):
                report_path(unfinished).unlink()
