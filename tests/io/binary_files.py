"""Workbooks and MATLAB files, made in memory."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse


def workbook(sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def mat_5(variables, **options):
    content = io.BytesIO()
    scipy.io.savemat(content, variables, **options)
    return content.getvalue()


def mat_7_3(variables):
    """HDF5 behind a header of 512 bytes, with each array's axes reversed."""
    h5py, content = pytest.importorskip("h5py"), io.BytesIO()
    with h5py.File(content, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                group, value = file.create_group(name), value.tocsc()
                group.attrs["MATLAB_sparse"] = value.shape[0]
                group["data"], group["ir"], group["jc"] = value.data, value.indices, value.indptr
            elif isinstance(value, list):
                for text in value:
                    file[f"#refs#/{text}"] = np.array([[ord(x)] for x in text], np.uint16)
                references = [[file[f"#refs#/{text}"].ref] for text in value]
                file.create_dataset(name, data=references, dtype=h5py.ref_dtype)
            else:
                file[name] = np.atleast_2d(value).T
    header = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"
    return header + content.getvalue()[len(header) :]


def sample_set():
    return pytest.importorskip("dimod").SampleSet.from_samples(
        ([[1, 1], [1, 0], [0, 1], [0, 0]], ["a", "b"]),
        "BINARY",
        energy=0,
        num_occurrences=[40, 10, 10, 40],
    )
