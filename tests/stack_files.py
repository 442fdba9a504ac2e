"""Writes frames in the formats of other software, for the tests of the stack readers and of analyze."""

import json
import struct

import h5py
import numpy as np
import tifffile
from astropy.io import fits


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
}
