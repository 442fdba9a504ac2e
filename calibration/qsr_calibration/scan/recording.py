"""A scan's recording: every frame's pixels, and all that it takes to score them. See docs/experiment.md.

It is HDF5 with one growing table, like a run's recording, so it is valid at every instant.
"""

import hashlib
import json
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from typing import NamedTuple, Self

import h5py
import numpy as np

from qsr_calibration.scan.plan import RepeatPlan
from qsr_calibration.scan.points import PrecisionPoint, Provenance
from qsr_calibration.scan.scoring import Block, Scorer
from qsr_lab.arrays import Array
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks.hdf5_file import open_hdf5
from qsr_lab.recording import layout, target
from qsr_lab.recording.stored_readout import readout_arrays, stored_readout
from qsr_lab.recording.table import CLOSED, TABLE, Table, lay_out

FORMAT, VERSION = "qsr-lab scan", 1
_DAMAGE = (OSError, EOFError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, IndexError)


class ScanSetup(NamedTuple):
    plan: RepeatPlan
    scorers: list[Scorer]
    holograms: list[Array]
    """These two are by design."""
    is_simulated: bool
    bench_text: str
    homes_mm: dict[str, float]

    @property
    def provenance(self) -> Provenance:
        readouts = [scorer.readout for scorer in self.scorers]
        is_trusted = all(readout.is_trusted for readout in readouts)
        return Provenance(
            self.plan.by_stage, self.is_simulated, is_trusted, readouts[0].unit_nm, self.plan.largest_l
        )

    def is_whole(self, blocks: list[Block]) -> bool:
        return sum(block.pixels.shape[1] for block in blocks) == self.plan.repeats

    def score(self, blocks: list[Block]) -> PrecisionPoint:
        """`blocks` are those of one point."""
        design, axis, l, _ = self.plan.points[blocks[0].point]
        return self.scorers[design].score(axis, l, blocks)


class StoredScan(NamedTuple):
    setup: ScanSetup
    is_finished: bool
    points: Iterator[list[Block]]


def is_scan_recording(path: Path) -> bool:
    """False also for a file that cannot be read at all."""
    try:
        with ExitStack() as files:
            return h5py.is_hdf5(path) and str(open_hdf5(path, files)[0].attrs.get("format")) == FORMAT
    except _DAMAGE:
        return False


@contextmanager
def open_scan(path: Path) -> Iterator[StoredScan]:
    """Damaged blocks of frames are left out, with a warning."""
    if not is_scan_recording(path):
        raise InputError(f"{path} is not the recording of a scan. Check the path.")
    with ExitStack() as files:
        try:
            file, _ = open_hdf5(path, files)
            if (version := int(file.attrs["version"])) > VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this qsr-lab reads up to {VERSION}. "
                    "Upgrade qsr-lab."
                )
            arrays = {name: dataset[()] for name, dataset in file["setup"].items()}
            if _digest(arrays) != file.attrs["sha256"]:
                raise ValueError("its setup is damaged")
            setup, table, is_closed = _setup_from(arrays), file[TABLE], bool(file[CLOSED][()])
            if table.dtype != _row_type(setup, table.dtype["pixels"].base):
                raise ValueError("its table is damaged")
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"Cannot read the scan {path} ({error}). Copy it again.") from error
        by_point = groupby(_blocks(path, table, setup), key=lambda block: block.point)
        yield StoredScan(setup, is_closed, (list(blocks) for _, blocks in by_point))


def resumed_setup(path: Path, wanted: ScanSetup) -> ScanSetup:
    """The recording's own, if the bench shows what it showed then."""
    with open_scan(source_of(path)) as stored:
        setup = stored.setup
    pairs = [*zip(setup.holograms, wanted.holograms, strict=True)]
    pairs += [
        (a.readout.pixels, b.readout.pixels) for a, b in zip(setup.scorers, wanted.scorers, strict=True)
    ]
    if not all(np.array_equal(then, now) for then, now in pairs):
        raise InputError(
            f"The bench or its calibration has changed since {path} began, so it cannot go on. "
            "Record under another name."
        )
    return setup


def source_of(path: Path) -> Path:
    """A scan resumes by copying itself. If that was cut short too, the original is still there."""
    return _aside(path) if _aside(path).is_file() else path


class ScanRecorder:
    def __init__(self, path: Path, setup: ScanSetup, pixel_type: np.dtype, overwrite: bool) -> None:
        self._path, self._setup, self._overwrite = path, setup, overwrite
        self._row = np.zeros(1, _row_type(setup, pixel_type))
        self._table: Table | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        if self._table:
            self._table.close(is_complete=kind is None)

    def begin(self) -> None:
        empty = lay_out(self._row.dtype, self._write_setup)
        self._table = Table(target.create(self._path, empty.content, self._overwrite), empty)

    def resume(self) -> Iterator[list[Block]]:
        """Begins with the points that the interrupted recording holds whole, and gives each."""
        source, self._overwrite = _aside(self._path), True
        target.check_record_path(self._path, overwrite=True)
        if not source.is_file():
            self._path.rename(source)
        self.begin()
        with open_scan(source) as stored:
            for number, blocks in enumerate(stored.points):
                if blocks[0].point != number or not self._setup.is_whole(blocks):
                    break
                for block in blocks:
                    self.add(block)
                yield blocks
        source.unlink()

    def add(self, block: Block) -> None:
        assert self._table is not None
        self._row[:] = 0
        row, (_, repeats, pixels) = self._row[0], block.pixels.shape
        row["point"], row["repeats"], row["time"] = block.point, repeats, block.time
        row["exposure_ms"], row["direct_crb"] = block.exposure_ms, block.direct_crb
        row["pixels"][:, :repeats, :pixels] = block.pixels
        row["imitation_error"][:, : block.imitation_error.shape[1]] = block.imitation_error
        row["crc32"] = _checksum(self._row)
        try:
            self._table.append(self._row)
        except OSError as error:
            raise target.RecordingError(
                f"Recording stopped: {target.explain(error)} Then run the same scan again, to resume it."
            ) from error

    def _write_setup(self, file: h5py.File) -> None:
        arrays = _setup_arrays(self._setup)
        file.attrs["format"], file.attrs["version"], file.attrs["sha256"] = FORMAT, VERSION, _digest(arrays)
        file.attrs["created"] = datetime.now(UTC).isoformat(timespec="seconds")
        for name, array in arrays.items():
            file[f"setup/{name}"] = array


def _aside(path: Path) -> Path:
    return path.with_name(f"{path.name}.interrupted")


def _row_type(setup: ScanSetup, pixel_type: np.dtype) -> np.dtype:
    """A row is a `Block`, filled up with zeros."""
    readouts = [scorer.readout for scorer in setup.scorers]
    pixels, values = max(len(r.pixels) for r in readouts), max(len(r.estimator.pixels) for r in readouts)
    return np.dtype(
        [
            *(("point", "<i8"), ("repeats", "<i8"), ("time", "S32")),
            *(("exposure_ms", "<f8"), ("direct_crb", "<f8")),
            ("pixels", pixel_type, (2, setup.plan.block_repeats, pixels)),
            ("imitation_error", "<f4", (2, values)),
            ("crc32", "<u4"),
        ]
    )


def _checksum(rows: Array) -> int:
    """Of one row, without its last field. It starts at 1, so that a row of zeros fails."""
    return zlib.crc32(rows.view(np.uint8)[:-4].data, 1)


def _blocks(path: Path, table: h5py.Dataset, setup: ScanSetup) -> Iterator[Block]:
    plan, damaged = setup.plan, 0
    points = plan.points
    for number in range(min(len(table), len(points) * -(-plan.repeats // plan.block_repeats))):
        try:
            rows = table[number : number + 1]
        except _DAMAGE:
            rows = None
        if rows is None or rows["crc32"][0] != _checksum(rows):
            damaged += 1
            continue
        row = rows[0]
        readout = setup.scorers[points[row["point"]][0]].readout
        yield Block(
            int(row["point"]),
            row["time"].decode(),
            float(row["exposure_ms"]),
            row["pixels"][:, : row["repeats"], : len(readout.pixels)],
            row["imitation_error"][:, : len(readout.estimator.pixels)],
            float(row["direct_crb"]),
        )
    if damaged:
        message = (
            f"{path} is damaged or cut short: {damaged} of its {len(table)} blocks of frames are left out."
        )
        warnings.warn(message, QsrWarning, stacklevel=2)


def _setup_arrays(setup: ScanSetup) -> dict[str, Array]:
    plan = setup.plan
    settings = {
        "designs": plan.designs,
        "separations": plan.separations,
        "exposures_ms": plan.exposures_ms,
        "repeats": plan.repeats,
        "by_stage": plan.by_stage,
        "avoids_saturation": plan.avoids_saturation,
        "is_simulated": setup.is_simulated,
        "homes_mm": setup.homes_mm,
        "bench": setup.bench_text,
        "readout_version": layout.VERSION,
    }
    arrays = {"settings": np.frombuffer(json.dumps(settings).encode(), np.uint8)}
    for design, (scorer, hologram) in enumerate(zip(setup.scorers, setup.holograms, strict=True)):
        own = {
            "hologram": hologram,
            "qcrb": scorer.qcrb,
            "photon_scale": scorer.photon_scale,
        } | readout_arrays(scorer.readout)
        arrays |= {f"{design}.{name}": np.asarray(array) for name, array in own.items()}
    return arrays


def _setup_from(arrays: Mapping[str, Array]) -> ScanSetup:
    settings = json.loads(arrays["settings"].tobytes())
    plan = RepeatPlan(
        designs=tuple(settings["designs"]),
        separations=tuple((axis, l) for axis, l in settings["separations"]),
        exposures_ms=tuple(settings["exposures_ms"]),
        repeats=settings["repeats"],
        by_stage=settings["by_stage"],
        avoids_saturation=settings["avoids_saturation"],
    )
    scorers, holograms = [], []
    for design, name in enumerate(plan.designs):
        prefix = f"{design}."
        own = {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}
        readout = stored_readout(own, settings["readout_version"])
        scorers.append(Scorer(name, readout, own["qcrb"], plan.by_stage, float(own["photon_scale"])))
        holograms.append(own["hologram"])
    return ScanSetup(
        plan, scorers, holograms, settings["is_simulated"], settings["bench"], settings["homes_mm"]
    )


def _digest(arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        array = np.asarray(arrays[name])
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
