"""Tells a file's format by its first bytes. One that is not read is named, with the way to export from it."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qsr_lab.errors import InputError, QsrWarning

_SIGNATURES = {
    "tiff": rb"II[*+]\x00|MM\x00[*+]",
    "npy": rb"\x93NUMPY",
    "hdf5": rb"\x89HDF\r\n\x1a\n",
    "matlab": rb"MATLAB (?:5\.0|7\.3)",
    "fits": rb"SIMPLE  =",
    "sif": rb"Andor Technology Multi-Channel File",
    "nd2": rb"\xda\xce\xbe\x0a",
    "picture": rb"\x89PNG|BM....\x00{4}",
    "pgm": rb"P[25]\s+[#\d]",
    "tdms": rb"TDSm",
}
# SPE has no signature, and that of HDF5 may follow a block of the user's own.
_SUFFIXES = {".spe": "spe", ".h5": "hdf5", ".hdf5": "hdf5", ".xls": "xls"}

_BIN = "Bin the photons of each channel into frames with {}, and save a CSV table of counts".format
_EXPORT = "Export the raw frames from {} as TIFF".format
_LOSSY = "Its compression or its colours change the counts. Have the camera's software save raw TIFF"
_AS_CSV = "Save the table as CSV"
_NOT_READ = (
    # The signature if there is one, the file name's endings, what it is, and the remedy.
    (
        rb"PQTTTR|PQHISTO|(?:PicoHarp 300|HydraHarp|TimeHarp 200) *\x00",
        "ptu phu pt2 pt3 ht2 ht3 t3r",
        "a PicoQuant file of time tags",
        _BIN("SymPhoTime's ASCII export of an intensity trace, or the Python package ptufile"),
    ),
    (b"", "spc sdt", "a Becker & Hickl file of time tags or histograms", _BIN("SPCM's ASCII export")),
    (b"", "ttbin", "a Swabian Instruments file of time tags", _BIN("the Time Tagger's Counter")),
    (rb"ZISRAWFILE", "czi", "a Zeiss CZI file", _EXPORT("ZEN or Fiji")),
    (b"", "lif lof", "a Leica LIF file", _EXPORT("LAS X or Fiji")),
    (b"", "oir oib vsi", "an Olympus file", _EXPORT("its own software or Fiji")),
    (rb"DCIMG\x00", "dcimg his cxd", "a Hamamatsu recording", _EXPORT("HCImage or HoKaWo")),
    (rb"PCO-", "b16 pcoraw", "a PCO recording", _EXPORT("pco.camware")),
    (rb"LUCAM-RECORDER", "ser", "a SER video", _EXPORT("SER Player or Siril")),
    (b"", "nd2", "a Nikon ND2 file of the old JPEG 2000 kind", _EXPORT("NIS-Elements")),
    (rb"\xff\xd8\xff", "jpg jpeg", "a JPEG picture", _LOSSY),
    (rb"GIF8[79]a|RIFF....WEBP", "", "a GIF or WebP picture", _LOSSY),
    (rb"RIFF....AVI |....ftyp|\x1aE\xdf\xa3", "avi mp4 mov mkv", "a video", _LOSSY),
    (b"", "raw bin", "raw data that do not state their layout", "Save them as TIFF, NPY or CSV"),
    (rb"CPYU?A ", "opj opju ogw", "an Origin project", _AS_CSV),
    (b"", "ibw pxp", "an Igor Pro file", _AS_CSV),
    (rb"PAR1[\x00-\x1f]|ARROW1\x00", "", "a Parquet or Feather table", _AS_CSV),
    (rb"TDSh", "", "the index of a TDMS file", "Give the .tdms file beside it"),
    (b"", "ods xlsb numbers", "a spreadsheet in another format than Excel's .xlsx or .xls", _AS_CSV),
    (rb"\x80[\x02-\x05]", "pkl pickle", "a Python pickle, which could run code", "Save it with numpy.save"),
    (rb"\x1f\x8b|7z\xbc\xaf|Rar!\x1a", "", "a compressed archive", "Unpack it first"),
)


class DamagedFile(InputError):
    """The file ends, or stops making sense, before anything whole can be read from it."""


def file_format(path: Path) -> str:
    """The name of the file's format, or "" for text and for what is unknown."""
    try:
        with path.open("rb") as file:
            start = file.read(512)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return kind
    suffix = path.suffix.lower()
    if start.startswith(b"\x1f\x8b") and ".fit" in path.name.lower():
        return "fits"
    # Instruments write text under endings like .xls and .raw too, some of it in UTF-16.
    is_binary = not start.startswith((b"\xff\xfe", b"\xfe\xff")) and re.search(
        rb"\x00\x00|[\x01-\x08]", start
    )
    for signature, suffixes, name, remedy in _NOT_READ:
        is_signed = signature and re.match(signature, start, re.DOTALL)
        if is_signed or (is_binary and suffix[1:] in suffixes.split()):
            raise InputError(f"{path} is {name}. qsr-lab does not read that format. {remedy}.")
    if start.startswith(b"PK\x03\x04"):
        return _archive_format(path)
    return _SUFFIXES.get(suffix, "") if is_binary else ""


def _archive_format(path: Path) -> str:
    with explained(path), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    if all(name.endswith(".npy") for name in names):
        return "npz"
    raise InputError(f"{path} is a ZIP archive. Unpack it, and give the file or folder inside.")


@contextmanager
def explained(path: Path, passing: tuple[type[Exception], ...] = (), size: str = "") -> Iterator[None]:
    """Turns whatever a library raises on `path` into an error that names the file and the cause."""
    passing += (ModuleNotFoundError, QsrWarning)
    try:
        yield
    except passing:
        raise
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:
        if isinstance(error, MemoryError) or re.search(
            r"(?i)(can't|cannot|unable to) allocate memory|memory allocation", str(error)
        ):
            raise InputError(
                f"There is not enough memory to read {path}{size and f', whose frames have {size}'}. Close "
                "other programs, or save a smaller region round the spots, or fewer frames to a file."
            ) from error
        # The libraries meet a damaged file with almost any kind of exception.
        detail = str(error)[:200] or "it ends too early"
        raise DamagedFile(f"{path} is damaged or cut short ({detail}). Copy or save it again.") from error
