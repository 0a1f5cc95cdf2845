"""One recording, saved in each form that urasdr reads. Other libraries do the writing wherever they can."""

import hashlib
import json
import struct
import tarfile
import zipfile
from functools import partial

import h5py
import numpy as np
import scipy.io
import scipy.io.wavfile

from blocks.formats import CaptureOptions, pmt
from blocks.formats.reading.sample_formats import SampleFormat

DATATYPES = [
    f"c{kind}_{order}" for kind in ("f32", "f64", "i32", "i16", "u32", "u16") for order in ("le", "be")
]
DATATYPES += ["ci8", "cu8"]


def noise(length=1500, antennas=12, seed=0):
    """On a grid of eight bits, so that every form holds it exactly."""
    values = np.random.default_rng(seed).normal(0, 12, (length, 2 * antennas))
    return on_grid(values.astype(np.float32).view(np.complex64) / 128)


def on_grid(samples):
    return (np.rint(samples.view(np.float32) * 128).clip(-128, 127) / 128).view(np.complex64)


def components(samples, datatype):
    """(..., 2) in the datatype's own numbers."""
    component = SampleFormat.named(datatype).component
    values = np.stack([samples.real, samples.imag], axis=-1).astype(np.float64)
    if component.kind != "f":
        values = (values + (component.kind == "u")) * 2.0 ** (8 * component.itemsize - 1)
    return np.ascontiguousarray(values.astype(component))


def encode(samples, datatype="ci16_le"):
    return components(samples, datatype).tobytes()


def write(path, data):
    path.write_bytes(data)
    return path


def sigmf_pair(folder, samples, datatype="ci16_le", name="rec", captures=(), data=None, **top):
    """Keys are given with _ for their colon."""
    top = {key.replace("_", ":", 1): value for key, value in top.items()}
    top = {"core:datatype": datatype, "core:version": "1.2.0", "core:num_channels": samples.shape[1]} | top
    segments = [{f"core:{key}": value for key, value in segment.items()} for segment in captures]
    write(folder / f"{name}.sigmf-data", encode(samples, datatype) if data is None else data)
    document = {"global": top, "captures": segments, "annotations": []}
    return write(folder / f"{name}.sigmf-meta", json.dumps(document, indent=1).encode())


def sigmf_headers(folder, samples):
    data = b"first" + encode(samples[:400]) + b"and another" + encode(samples[400:]) + b"tail"
    captures = [{"sample_start": 0, "header_bytes": 5}, {"sample_start": 400, "header_bytes": 11}]
    meta = sigmf_pair(
        folder, samples, captures=captures, data=data, core_dataset="rec.bin", core_trailing_bytes=4
    )
    meta.with_suffix(".sigmf-data").rename(folder / "rec.bin")
    return meta


def collection_of(folder, metas, as_lists=False):
    streams = [
        {"name": meta.stem, "hash": hashlib.sha512(meta.read_bytes()).hexdigest().upper()} for meta in metas
    ]
    streams = [list(stream.values()) for stream in streams] if as_lists else streams
    document = {"collection": {"core:version": "1.2.0", "core:streams": streams}}
    return write(folder / "all.sigmf-collection", json.dumps(document).encode())


def sigmf_collection(folder, samples, as_lists=False):
    # Named against their order, which the list alone must give.
    metas = [sigmf_pair(folder, column[:, None], name=f"a{99 - m}") for m, column in enumerate(samples.T)]
    return collection_of(folder, metas, as_lists)


def sigmf_archive(folder, samples, packing="", inner=sigmf_pair):
    (inside := folder / "inside").mkdir()
    inner(inside, samples)
    files = sorted(inside.iterdir(), key=lambda file: file.suffix == ".sigmf-data")
    names = [
        file.name if file.suffix == ".sigmf-collection" else f"{file.stem}/{file.name}" for file in files
    ]
    path = folder / f"rec.sigmf.{packing}".rstrip(".")
    if packing == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for file, name in zip(files, names, strict=True):
                archive.write(file, name)
        return path
    effort = {"gz": {"compresslevel": 1}, "xz": {"preset": 0}}.get(packing, {})
    with tarfile.open(path, f"w:{packing}", **effort) as archive:
        for file, name in zip(files, names, strict=True):
            archive.add(file, name)
    return path


def raw(folder, samples, name="cf32", channel_major=False):
    path = write(folder / "usrp_samples.dat", encode(samples.T if channel_major else samples, name))
    return path, CaptureOptions(format=name, antennas=samples.shape[1], channel_major=channel_major)


def raw_files(folder, samples):
    paths = [write(folder / f"rx_ch{m}.dat", encode(column)) for m, column in enumerate(samples.T)]
    return sorted(paths), CaptureOptions(format="sc16")


def npy(folder, samples, arrange=np.asarray):
    np.save(folder / "rec.npy", arrange(samples))
    return folder / "rec.npy"


def matlab(folder, samples, arrange=np.asarray, compress=False, in_struct=False):
    variables = {
        "fs": 1e6,
        "note": "text",
        "gains": np.ones(samples.shape[1], complex),
        "iq": arrange(samples),
    }
    scipy.io.savemat(
        folder / "rec.mat", {"rx": variables} if in_struct else variables, do_compression=compress
    )
    return folder / "rec.mat"


def compound(samples, names, datatype="cf32"):
    values = components(samples, datatype)
    return values.view([(name, values.dtype) for name in names])[..., 0]


def hdf5(folder, samples, arrange=np.asarray, name="radio/iq", **settings):
    with h5py.File(folder / "rec.h5", "w") as file:
        file["rate"] = 1e6
        file.create_dataset(name, data=arrange(samples), **settings)
    return folder / "rec.h5"


def renew(folder, samples):
    frames = samples.reshape(-1, 1, 2, 50, samples.shape[1]).swapaxes(3, 4)
    values = components(frames, "ci16_be")
    return hdf5(folder, values.reshape(*values.shape[:4], -1), name="Data/UplinkData", chunks=True)


def matlab_73(folder, samples, real=False):
    with h5py.File(folder / "rec.mat", "w", userblock_size=512) as file:
        data = components(samples, "cf64") if real else compound(samples, ("real", "imag"), "cf64")
        file.create_dataset("iq", data=data.T, compression="gzip", compression_opts=1)
    with open(folder / "rec.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return folder / "rec.mat"


def kraken_frame(samples, number, kind=0, datatype="cf32", synchronised=1, block=None):
    """`block` is the index of the last of the receiver's blocks in it. A data frame holds four."""
    header = bytearray(1024)
    struct.pack_into("<II", header, 0, 0x2BF7B95A, kind)
    struct.pack_into("<I", header, 28, samples.shape[1])
    struct.pack_into("<QQQI", header, 40, 433_000_000, 2_400_000, 400_000, len(samples))
    struct.pack_into("<II", header, 80, 4 * number + 3 if block is None else block, number)
    struct.pack_into("<I", header, 100, 32 if datatype == "cf32" else 8)
    struct.pack_into("<II", header, 236, synchronised, synchronised)
    return bytes(header) + encode(samples.T, datatype)


def kraken(folder, samples, datatype="cf32", apart=False):
    parts = np.array_split(samples, 12)
    frames = [kraken_frame(part, number, datatype=datatype) for number, part in enumerate(parts)]
    if apart:
        return sorted(write(folder / f"{number}.iqf", frame) for number, frame in enumerate(frames))
    return write(folder / "rec.iqf", b"".join(frames))


def wav(folder, samples, datatype="ci16"):
    scipy.io.wavfile.write(folder / "rec.wav", 48000, components(samples, datatype).reshape(len(samples), -1))
    return folder / "rec.wav"


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body + bytes(len(body) % 2)


def wav_format(antennas, bits=16):
    return chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2 * antennas, 48000, 0, antennas * bits // 4, bits))


def rf64_24_bit(folder, samples):
    data = components(samples, "ci32").view(np.uint8).reshape(-1, 4)[:, 1:].tobytes()
    chunks = [
        chunk(b"ds64", struct.pack("<QQQI", 0, len(data), len(samples), 0)),
        wav_format(samples.shape[1], 24),
        chunk(b"auxi", bytes(32) + struct.pack("<I", 868_000_000) + b"odd"),
        chunk(b"data", data, 0xFFFFFFFF),
        chunk(b"LIST", bytes(500)),
    ]
    return write(folder / "rec.wav", b"RF64\xff\xff\xff\xffWAVE" + b"".join(chunks))


def meta_header(samples, seconds, stated_bytes=None, **changes):
    extras = pmt.serialize({"rx_freq": 915e6})
    values = {"version": 0, "rx_rate": 1000.0, "rx_time": (pmt.UInt64(seconds // 1), seconds % 1.0)}
    values |= {"size": 8 * samples.shape[1], "type": 5, "cplx": True, "strt": pmt.UInt64(149 + len(extras))}
    values |= {"bytes": pmt.UInt64(samples.nbytes if stated_bytes is None else stated_bytes)}
    return pmt.serialize(values | changes) + extras


def file_meta(folder, samples, detached=False):
    parts = [
        (meta_header(samples[at : at + 500], 5 + at / 1000), samples[at : at + 500])
        for at in range(0, len(samples), 500)
    ]
    if detached:
        write(folder / "rec.bin.hdr", b"".join(header for header, _ in parts))
    return write(
        folder / "rec.bin", b"".join(header * (not detached) + part.tobytes() for header, part in parts)
    )


def _transposed(samples):
    return np.ascontiguousarray(samples.T)


FORMS = {
    **{f"sigmf {datatype}": partial(sigmf_pair, datatype=datatype) for datatype in DATATYPES},
    "sigmf by its data": lambda folder, samples: sigmf_pair(folder, samples).with_suffix(".sigmf-data"),
    "sigmf by its stem": lambda folder, samples: sigmf_pair(folder, samples).with_suffix(""),
    "sigmf by both": lambda folder, samples: list(sigmf_pair(folder, samples).parent.iterdir()),
    "sigmf with headers": sigmf_headers,
    "sigmf by its dataset": lambda folder, samples: sigmf_headers(folder, samples).with_suffix(".bin"),
    "collection": sigmf_collection,
    "collection of lists": partial(sigmf_collection, as_lists=True),
    **{f"archive {kind}": partial(sigmf_archive, packing=kind) for kind in ("", "gz", "xz", "zip")},
    **{
        f"collection archive {kind}": partial(sigmf_archive, packing=kind, inner=sigmf_collection)
        for kind in ("", "gz", "xz", "zip")
    },
    **{f"raw {name}": partial(raw, name=name) for name in ("fc32", "fc64", "sc16", "cs8", "cu8", "ci16_be")},
    "raw channel-major": partial(raw, channel_major=True),
    "raw files": raw_files,
    "npy": npy,
    "npy channel-major": partial(npy, arrange=_transposed),
    "npy Fortran": partial(npy, arrange=np.asfortranarray),
    "npy big-endian double": partial(npy, arrange=lambda samples: samples.astype(">c16")),
    "npy int16 pairs": partial(npy, arrange=lambda samples: components(samples, "ci16")),
    "npy Fortran pairs": partial(npy, arrange=lambda samples: np.asfortranarray(components(samples, "cf32"))),
    "matlab 5": matlab,
    "matlab 5 antennas first": partial(matlab, arrange=np.transpose),
    "matlab 5 int16 pairs": partial(matlab, arrange=lambda samples: components(samples, "ci16")),
    "matlab 7": partial(matlab, compress=True, arrange=lambda samples: samples.astype(complex)),
    "matlab 7 struct": partial(matlab, compress=True, in_struct=True),
    "matlab 7.3": matlab_73,
    "matlab 7.3 pairs": partial(matlab_73, real=True),
    "hdf5": hdf5,
    "hdf5 chunked": partial(hdf5, chunks=(100, 4), compression="gzip", compression_opts=1),
    "hdf5 channel-major": partial(hdf5, arrange=_transposed, chunks=True),
    "hdf5 int16 compound": partial(
        hdf5, arrange=lambda samples: compound(samples, "ri", "ci16"), chunks=True
    ),
    "renew": renew,
    "kraken": kraken,
    "kraken cu8": partial(kraken, datatype="cu8"),
    "kraken files": partial(kraken, apart=True),
    **{f"wav {name}": partial(wav, datatype=name) for name in ("cu8", "ci16", "cf32")},
    "rf64": rf64_24_bit,
    "file meta": file_meta,
    "file meta detached": partial(file_meta, detached=True),
    "file meta by its header": lambda folder, samples: f"{file_meta(folder, samples, True)}.hdr",
}


def save(form, folder, samples):
    """The arguments for `open_capture`."""
    saved = FORMS[form](folder, samples)
    return saved if isinstance(saved, tuple) else (saved, CaptureOptions())


def read_all(capture, step=700):
    parts = [capture.read(0, step)]
    while len(parts[-1]) == step:
        parts.append(capture.read(step * len(parts), step))
    return np.concatenate(parts)
