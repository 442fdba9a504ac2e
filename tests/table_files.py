"""Writes four channels of counts with each format's usual library."""

from importlib.util import find_spec

import h5py
import nptdms
import numpy as np
import openpyxl
import scipy.io

NAMES = ["Z1", "Z2", "Z3", "Z4"]


def xlsx(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def xls(path, counts):
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("counts")
    for number, row in enumerate([NAMES, *counts.tolist()]):
        for column, value in enumerate(row):
            sheet.write(number, column, value)
    book.save(str(path))


def tdms(path, counts, names=NAMES, groups=("run",), **properties):
    with nptdms.TdmsWriter(str(path)) as writer:
        for part in np.split(counts, range(5000, len(counts), 5000) or [len(counts) // 2]):
            channels = [(group, *one) for group in groups for one in zip(names, part.T.copy(), strict=True)]
            writer.write_segment([nptdms.ChannelObject(*channel, properties) for channel in channels])


def hdf5(path, counts, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/counts", data=counts).attrs.update(attributes)


def matlab_73(path, counts):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("counts", data=counts.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def by_name(counts):
    """In another order than the channels'."""
    return dict(zip(NAMES[::-1], counts.T[::-1], strict=True))


WRITERS = {
    "plain.xlsx": lambda path, counts: xlsx(path, counts=[NAMES, *counts.tolist()]),
    "tabs.xlsx": lambda path, counts: xlsx(
        path,
        settings=[["exposure", 10], ["gain", 2]],
        data=[["Run 5; Tuesday"], [], *([None, *row[::-1]] for row in [NAMES, *counts.tolist()])],
        empty=[],
    ),
    "unsplit.xlsx": lambda path, counts: xlsx(
        path, a=[[";".join(map(str, row))] for row in [NAMES, *counts.tolist()]]
    ),
    "plain.npy": np.save,
    "fortran.npy": lambda path, counts: np.save(path, np.asfortranarray(counts, ">f8")),
    "fields.npy": lambda path, counts: np.save(path, np.rec.fromarrays(counts.T[::-1], names=NAMES[::-1])),
    "vectors.npz": lambda path, counts: np.savez(path, **by_name(counts), exposure_ms=5, roi=[1, 2, 3]),
    "named.npz": lambda path, counts: np.savez_compressed(
        path, data=counts[:, ::-1], columns=NAMES[::-1], time=np.arange(len(counts))
    ),
    "matrix.mat": lambda path, counts: scipy.io.savemat(path, {"counts": counts, "note": "a pair"}),
    "vectors.mat": lambda path, counts: scipy.io.savemat(path, by_name(counts), oned_as="column"),
    "structure.mat": lambda path, counts: scipy.io.savemat(path, {"run": by_name(counts), "gain": 1}),
    "cells.mat": lambda path, counts: scipy.io.savemat(
        path, {"counts": counts[:, ::-1], "names": np.array(NAMES[::-1], dtype=object)}
    ),
    "v73.mat": matlab_73,
    "named.h5": lambda path, counts: hdf5(path, counts[:, ::-1], channels=NAMES[::-1]),
    "channels.tdms": lambda path, counts: tdms(path, counts[:, ::-1], NAMES[::-1], unit_string="counts"),
}
if find_spec("xlwt"):
    WRITERS["old.xls"] = xls
