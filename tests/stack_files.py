"""Writes frames in the formats of other software, for the tests of the stack readers and of analyze."""

import json
import struct
from importlib.util import find_spec

import h5py
import numpy as np
import tifffile
from astropy.io import fits
from PIL import Image


def tiff_pages(path, frames, **options):
    """A page at a time, as camera software does."""
    with tifffile.TiffWriter(path) as tiff:
        for frame in frames:
            tiff.write(frame, **options)


def hdf5(path, frames, name="entry/data", **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=frames, **options)


def npy(path, frames):
    with path.open("wb") as file:
        np.save(file, frames)


def sif(path, frames):
    count, rows, columns = frames.shape
    fields = "0 0 1 1540956289 -70 " + " " * 10 + "0 0.01 0.01 0.01 1 \0 0.01 1e-06 0 1 0 0 0 0 " + "0 " * 16
    header = (
        f"Andor Technology Multi-Channel File\n65538 1\n65565 {fields}500 0\n"
        + f"DU897\n{columns} {rows} 5\na.sif \n"
        + "65538 1\nx\n65538 \x01 \x02 \x03 \0 0 0\n"
        + "0\n" * 15
        + "65539 "
        + "0 1 0 0\n" * 3
        + "0\n422\n13\n13\n12\nPixel number6\nCounts12\nPixel number"
        + f"65541 1 {rows} {columns} 1 {count} 1 {frames.size} {rows * columns}\n"
        + f"65538 1 {rows} {columns} 1 1 1 0\n"
        + "0\n" * (count + 1)
    )
    path.write_bytes(header.encode() + frames.astype("<f4").tobytes())


def micromanager(path, pages, *, times, indexed=True):
    """`pages` maps (time, position) to uint16 pixels, in the order of writing."""
    summary = json.dumps({"MicroManagerVersion": "2.0", "Frames": times}).encode().ljust(64)
    index_at = 40 + len(summary)
    offset = first = index_at + 8 + 20 * len(pages)
    index, body = struct.pack("<2I", 3453623, len(pages)), b""
    for i, ((time, position), pixels) in enumerate(pages.items()):
        metadata = json.dumps({"FrameIndex": time, "PositionIndex": position}).encode().ljust(63) + b"\0"
        data_at, (rows, columns) = offset + 6 + 12 * 9, pixels.shape
        following = data_at + pixels.nbytes + len(metadata)
        values = {
            256: columns,
            257: rows,
            258: 16,
            259: 1,
            262: 1,
            273: data_at,
            278: rows,
            279: pixels.nbytes,
        }
        body += struct.pack("<H", 9) + b"".join(struct.pack("<HHII", t, 4, 1, v) for t, v in values.items())
        body += struct.pack("<HHII", 51123, 2, len(metadata), data_at + pixels.nbytes)
        body += struct.pack("<I", following if i + 1 < len(pages) else 0) + pixels.tobytes() + metadata
        index += struct.pack("<5I", 0, 0, time, position, offset)
        offset = following
    header = struct.pack("<2sHI8I", b"II", 42, first, 54773648, index_at, 0, 0, 0, 0, 2355492, len(summary))
    path.write_bytes(header + summary + (index if indexed else bytes(len(index))) + body)


def spe(path, frames, version=3.0, stamp_bytes=16, regions=1):
    """With several regions, the frames' rows are shared among them."""
    count, rows, columns = frames.shape
    header, size = bytearray(4100), frames[0].nbytes
    stride = size + stamp_bytes * (version >= 3)
    kind, name = {"u2": (3, "Unsigned16"), "u4": (8, "Unsigned32"), "f4": (0, "Floating32")}[
        frames.dtype.str[1:]
    ]
    fields = [
        ("H", 42, columns),
        ("h", 108, kind),
        ("H", 656, rows),
        ("i", 1446, count),
        ("f", 1992, version),
    ]
    for form, place, value in [*fields, ("Q", 678, (4100 + count * stride) * (version >= 3))]:
        struct.pack_into(f"<{form}", header, place, value)
    region = (
        f'<DataBlock type="Region" width="{columns}" height="{rows // regions}" stride="{size // regions}"/>'
    )
    footer = (
        f'<SpeFormat version="3.0"><DataFormat><DataBlock type="Frame" count="{count}" size="{size}" '
        f'pixelFormat="Monochrome{name}" stride="{stride}">{region * regions}</DataBlock>'
        "</DataFormat></SpeFormat>"
    )
    body = b"".join(frame.tobytes().ljust(stride, b"\x07") for frame in frames)
    path.write_bytes(header + body + footer.encode() * (version >= 3))


def solis(path, frames, separator=",", settings="below", label="{}", cell="{}", kind="Counts"):
    about = f"Date and Time:  Tue Mar 05\r\nData Type:  {kind}\r\nAcquisition Mode:  Kinetics\r\n"
    about += f"Number in Kinetics Series:  {len(frames)}\r\n{{left,right,bottom,top}}:  1,56,1,40\r\n\r\n"
    lines = "".join(
        separator.join([label.format(number), *map(cell.format, column), "\r\n"])
        for frame in frames
        for number, column in enumerate(frame.T.tolist(), 1)
    )
    path.write_bytes({"above": about + lines, "below": f"{lines}\r\n{about}", "": lines}[settings].encode())


def pgm(path, frames, top=65535):
    header = f"P5\n# a comment\n{frames.shape[2]} {frames.shape[1]}\n{top}\n".encode()
    path.write_bytes(
        b"".join(header + frame.astype(">u2" if top > 255 else "u1").tobytes() for frame in frames)
    )


def lzw(path, frames, predictor=1):
    first, *others = map(Image.fromarray, frames)
    first.save(path, compression="tiff_lzw", save_all=True, append_images=others, tiffinfo={317: predictor})


def nd2(path, frames):
    """The least that the nd2 package opens: named chunks on 4096-byte bounds, and a map of them."""

    def packed(name, value):
        start = bytes([11 if isinstance(value, dict) else 3, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
        if not isinstance(value, dict):
            return start + struct.pack("<I", value)
        items = b"".join(packed(*item) for item in value.items())
        return (
            start
            + struct.pack("<IQ", len(value), len(start) + 12 + len(items))
            + items
            + bytes(8 * len(value))
        )

    def chunk(name, data):
        return struct.pack("<IIQ", 0x0ABECEDA, len(name), len(data)) + name + data

    count, rows, columns = frames.shape
    attributes = {"uiWidth": columns, "uiWidthBytes": 2 * columns, "uiHeight": rows, "uiComp": 1}
    attributes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 16, "uiSequenceCount": count}
    loop = {"uiCount": count, "dStart": 0, "dPeriod": 10, "dDuration": 0}
    loop |= {f"d{kind}PeriodDiff": 10 for kind in ("Avg", "Max", "Min")}
    chunks = {
        b"ImageAttributesLV!": packed("SLxImageAttributes", attributes),
        b"ImageMetadataLV!": packed("SLxExperiment", {"eType": 1, "uLoopPars": loop}),
        b"ImageMetadataSeqLV|0!": packed("SLxPictureMetadata", {"sPicturePlanes": {"uiCount": 1}}),
        **{b"ImageDataSeq|%d!" % i: bytes(8) + frame.tobytes() for i, frame in enumerate(frames)},
    }
    body, places = bytearray(chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"))), b""
    for name, data in chunks.items():
        body += bytes(-len(body) % 4096)
        places += name + struct.pack("<QQ", len(body), len(data))
        body += chunk(name.ljust(4072, b"\0"), data)
    places += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(body))
    path.write_bytes(body + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", places))


def _time_series(frames):
    return {(time, 0): frame for time, frame in enumerate(frames)}


WRITERS = {
    "shaped.tif": tifffile.imwrite,
    "bare.tif": lambda path, frames: tifffile.imwrite(path, frames, metadata=None),
    "pages.tif": lambda path, frames: tiff_pages(path, frames, metadata=None),
    "appended.tif": tiff_pages,
    "deflated.tif": lambda path, frames: tifffile.imwrite(path, frames, compression="zlib"),
    "big.tif": lambda path, frames: tifffile.imwrite(path, frames, bigtiff=True),
    "imagej.tif": lambda path, frames: tifffile.imwrite(
        path, frames, imagej=True, byteorder=">", metadata={"axes": "TYX"}
    ),
    "imagej_slices.tif": lambda path, frames: tifffile.imwrite(
        path, frames, imagej=True, metadata={"axes": "ZYX"}
    ),
    # One directory for all images: ImageJ's layout beyond 4 GB.
    "imagej_huge.tif": lambda path, frames: tifffile.imwrite(
        path, frames, imagej=True, truncate=True, metadata={"axes": "TYX"}
    ),
    "stack.ome.tif": lambda path, frames: tifffile.imwrite(path, frames, metadata={"axes": "TYX"}),
    "run_MMStack.ome.tif": lambda path, frames: micromanager(path, _time_series(frames), times=len(frames)),
    "crashed_MMStack.ome.tif": lambda path, frames: micromanager(
        path, _time_series(frames), times=len(frames), indexed=False
    ),
    "frames.npy": npy,
    "big_endian.npy": lambda path, frames: npy(path, frames.astype(">u2")),
    "fortran.npy": lambda path, frames: npy(path, np.asfortranarray(frames)),
    "contiguous.h5": hdf5,
    "chunked.h5": lambda path, frames: hdf5(path, frames, chunks=(5, *frames.shape[1:])),
    "gzip.h5": lambda path, frames: hdf5(path, frames, chunks=(1, *frames.shape[1:]), compression="gzip"),
    "cube.fits": fits.writeto,
    "cube.fits.gz": fits.writeto,
    "rice.fits": lambda path, frames: fits.CompImageHDU(frames).writeto(path),
    "extensions.fits": lambda path, frames: fits.HDUList(
        [fits.PrimaryHDU(), *(fits.ImageHDU(frame) for frame in frames)]
    ).writeto(path),
    "kinetic.sif": sif,
    "lightfield.spe": spe,
    "winview.spe": lambda path, frames: spe(path, frames, version=2.5),
    "kinetic.asc": solis,
    "joined.pgm": pgm,
    "lzw.tif": lzw,
    "frames.npz": lambda path, frames: np.savez(path, frames=frames, exposure_ms=5, times=np.arange(9)),
    "packed.npz": lambda path, frames: np.savez_compressed(path, np.asfortranarray(frames)),
    "numbered.npz": lambda path, frames: np.savez(path, *frames),
}
if find_spec("nd2"):
    WRITERS["timelapse.nd2"] = nd2
