"""Random damage to a recording, and what `analyze` makes of it."""

import warnings

import h5py
import numpy as np

import qsr_lab
from replay import readings_of, record

NUMBERS = ("lx", "ly", "lz", "sigma_lx", "lx_low", "lz_high", "separation_x_nm", "timestamp_s", "photons")


def damaged(content, structure, random):
    """Half of the damages fall in `structure`, HDF5's own few bytes, and the others anywhere."""
    content, kind = bytearray(content), random.integers(5)
    at = int(random.choice(structure) if random.integers(2) else random.integers(len(content)))
    if kind == 0:
        content[at] ^= 1 << random.integers(8)
    elif kind == 1:
        del content[at:]
    else:
        length = min(int(random.choice([1, 8, 512, 4096])), len(content) - at)
        content[at : at + length] = (bytes(length), b"\xff" * length, random.bytes(length))[kind - 2]
    return content


def structure_of(path):
    is_structure = np.frombuffer(path.read_bytes(), np.uint8) > 0

    def leave_out(_, node):
        if isinstance(node, h5py.Dataset) and (offset := node.id.get_offset()):
            is_structure[offset : offset + node.id.get_storage_size()] = False
        elif isinstance(node, h5py.Dataset) and node.chunks:
            chunk = node.id.get_chunk_info(0)
            is_structure[chunk.byte_offset : chunk.byte_offset + chunk.size] = False

    with h5py.File(path) as file:
        file.visititems(leave_out)
    return np.flatnonzero(is_structure)


def outcome(path, truth):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = qsr_lab.analyze(path).estimates
        except qsr_lab.QsrError:
            return "refused"
    frames = found["frame"].astype(int)
    if not all(np.allclose(found[name], truth[name][frames], rtol=1e-9, atol=0) for name in NUMBERS):
        return "changed"
    if len(frames) == len(truth["frame"]):
        return "unchanged"
    return "frames left out" if caught else "frames left out in silence"


def outcomes(folder, count, seed):
    path, random = record(folder / "whole.h5", readings_of(20)), np.random.default_rng(seed)
    content, structure, truth = path.read_bytes(), structure_of(path), qsr_lab.analyze(path).estimates
    for _ in range(count):
        (folder / "damaged.h5").write_bytes(damaged(content, structure, random))
        yield outcome(folder / "damaged.h5", truth)
