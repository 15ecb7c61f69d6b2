"""Files in the layouts that labs and competitions use."""

import struct

import mne
import numpy as np
import scipy.io

from tests.support.signals import CHANNELS, SFREQ


def raw(x, onsets, codes, names=CHANNELS, types="eeg"):
    result = mne.io.RawArray(x * 1e-6, mne.create_info(list(names), SFREQ, types), verbose="ERROR")
    return result.set_annotations(mne.Annotations(np.asarray(onsets) / SFREQ, 0, list(codes)))


def gdf(path, x, sfreq, names, events):
    """GDF 1.25 with 16-bit samples of ±100 µV. NaN is the lowest value. events: (sample, code)."""
    count, times = x.shape

    def each(layout, value):
        return struct.pack(f"<{count}{layout}", *[value] * count)

    header = b"GDF 1.25" + b"X X".ljust(80) + b"X".ljust(80) + b"2008010112000000"
    header += (
        struct.pack("<q", 256 * (count + 1))
        + bytes(44)
        + struct.pack("<qIII", times, 1, sfreq, count)
    )
    header += (
        b"".join(name.encode().ljust(16) for name in names)
        + b" " * 80 * count
        + b"uV".ljust(8) * count
    )
    header += each("d", -100) + each("d", 100) + each("q", -32767) + each("q", 32767)
    header += b" " * 80 * count + each("i", 1) + each("i", 3) + bytes(32 * count)
    digital = np.nan_to_num(np.round(x * 327.67), nan=-32768).astype("<i2")
    samples, codes = np.array(sorted(events)).T
    table = b"\x03" + sfreq.to_bytes(3, "little") + struct.pack("<I", len(codes))
    table += (samples + 1).astype("<u4").tobytes() + codes.astype("<u2").tobytes()
    table += bytes(2 * len(codes)) + np.ones(len(codes), "<u4").tobytes()
    path.write_bytes(header + digital.T.tobytes() + table)


def bnci(path, runs, classes):
    """runs: (signal (channels, times), 0-based trial starts, labels from 1, artefact flags)."""
    cells = np.empty((1, len(runs)), dtype=object)
    for index, (x, starts, y, flags) in enumerate(runs):
        cells[0, index] = {
            "X": x.T,
            "trial": np.reshape(starts, (-1, 1)).astype(np.int32) + 1,
            "y": np.reshape(y, (-1, 1)).astype(np.uint8),
            "fs": 250,
            "age": 22,
            "gender": "female",
            "classes": np.array(classes, dtype=object),
            "artifacts": np.reshape(flags, (-1, 1)).astype(np.uint8),
        }
    scipy.io.savemat(path, {"data": cells})


def matlab_v73(path, group, arrays):
    """A struct in HDF5, with MATLAB's column-major axes and class attributes."""
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        struct_group = file.create_group(group)
        struct_group.attrs["MATLAB_class"] = np.bytes_("struct")
        for name, value in arrays.items():
            struct_group[name] = np.atleast_2d(value).astype(float).T
            struct_group[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def xdf(path, x, onsets, codes):
    def chunk(tag, content):
        return b"\x04" + struct.pack("<IH", len(content) + 2, tag) + content

    def stream(number, name, count, rate, layout, desc, stamps, samples):
        info = (
            f"<info><name>{name}</name><type>{name}</type><channel_count>{count}</channel_count>"
            f"<nominal_srate>{rate}</nominal_srate><channel_format>{layout}</channel_format>"
            f"<desc>{desc}</desc></info>"
        )
        body = b"".join(
            b"\x08" + struct.pack("<d", 500 + t / SFREQ) + s
            for t, s in zip(stamps, samples, strict=True)
        )
        tag = struct.pack("<I", number)
        return chunk(2, tag + info.encode()) + chunk(
            3, tag + b"\x04" + struct.pack("<I", len(samples)) + body
        )

    desc = "".join(
        f"<channel><label>{n}</label><unit>microvolts</unit></channel>" for n in CHANNELS
    )
    samples = [row.astype("<f4").tobytes() for row in x.T]
    texts = [b"\x01" + bytes([len(code)]) + code.encode() for code in codes]
    path.write_bytes(
        b"XDF:"
        + chunk(1, b"<info><version>1.0</version></info>")
        + stream(
            1,
            "EEG",
            len(x),
            SFREQ,
            "float32",
            f"<channels>{desc}</channels>",
            range(x.shape[1]),
            samples,
        )
        + stream(2, "Markers", 1, 0, "string", "", onsets, texts)
    )


def table(columns, delimiter=","):
    """Lines of text from a dict of columns."""
    arrays = [np.asarray(column) for column in columns.values()]
    line = delimiter.join("%.6f" if array.dtype.kind == "f" else "%s" for array in arrays)
    rows = zip(*(array.tolist() for array in arrays), strict=True)
    return [delimiter.join(columns), *(line % row for row in rows)]
