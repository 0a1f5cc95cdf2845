"""Channels from users' tables, from arrays and from Sionna."""

import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from txsim import Channel, ChannelModel, InputError, SionnaPaths
from txsim.channel.tables import read_table

VECTORS = np.array([[0.3 - 1.2j, 0.8 + 0.1j], [1 + 0.5j, -0.7 - 0.3j], [-0.9 + 0.1j, 0.4 - 1j]])
ROWS = "(0.3-1.2j),(0.8+0.1j)", "(1+0.5j),(-0.7-0.3j)", "(-0.9+0.1j),(0.4-1j)"
PARTS = "0.3,-1.2,0.8,0.1\n1,0.5,-0.7,-0.3\n-0.9,0.1,0.4,-1\n"


def labelled(*labels):
    return "".join(f"{label}{row}\n" for label, row in zip(labels, ROWS, strict=True))


def unit(vectors):
    return vectors / np.sqrt(np.mean(np.abs(vectors) ** 2))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0,1\n" + labelled("", "", ""), "utf-8"),
        (labelled("0,", "1,", "2,"), "utf-8"),
        (labelled("4,", "9,", "17,"), "utf-8"),
        (",0,1\n" + labelled("7,", "2,", "5,"), "utf-8"),
        ("Mesures d'été,,\nid,a1,a2\n" + labelled("7,", "2,", "5,") + "Total,1,1\n", "cp1252"),
        ("Имя,А1,А2\n" + labelled("Анна,", "Борис,", "Вера,"), "cp1251"),
        ((",0,1\n" + labelled("7,", "2,", "5,")).replace(",", "\t"), "utf-16"),
        (labelled("", "", "").replace(",", "  "), "utf-8"),
        (labelled("", "", "").replace(",", " ").replace(".", ","), "utf-8"),
        ("sep=;\n" + labelled("", "", "").replace(",", ";").replace(".", ","), "utf-8-sig"),
        ('"0,3-1,2i","0,8+0,1i"\n"1+0,5i","-0,7-0,3i"\n"-0,9+0,1i","0,4-i"\n', "utf-8"),
        ("h1_re,h1_im,h2_re,h2_im\n" + PARTS, "utf-8"),
        ("Lab 3\nh1_re,h1_im,h2_re,h2_im\nV,V,V,V\n" + PARTS, "utf-8"),
        ("I0;I1;Q0;Q1\n0,3;0,8;-1,2;0,1\n1;-0,7;0,5;-0,3\n-0,9;0,4;0,1;-1\n", "utf-8"),
    ],
)
def test_a_table_reads_alike_however_it_was_saved(tmp_path, caplog, text, encoding):
    (tmp_path / "h.csv").write_text(text, encoding=encoding)
    assert np.allclose(ChannelModel(vectors=tmp_path / "h.csv").channel_vectors, unit(VECTORS))
    assert not caplog.records


@given(
    parts=arrays(float, (3, 4), elements=st.floats(1e-9, 0.9) | st.floats(-0.9, -1e-9)),
    separator=st.sampled_from([",", ";", "\t", " "]),
)
def test_what_numpy_saves_is_read_back(tmp_path_factory, parts, separator):
    np.savetxt(path := tmp_path_factory.getbasetemp() / "h.txt", parts.view(complex), delimiter=separator)
    assert np.array_equal(read_table(path), parts.view(complex))


def test_real_columns_are_paired_only_on_request(tmp_path, caplog):
    (tmp_path / "h.csv").write_text(PARTS)
    np.save(tmp_path / "h.npy", VECTORS.view(float))
    for source in tmp_path / "h.csv", tmp_path / "h.npy", VECTORS.view(float):
        assert np.allclose(ChannelModel(vectors=source, paired_columns=True).channel_vectors, unit(VECTORS))
    assert not caplog.records
    assert ChannelModel(vectors=tmp_path / "h.csv").antennas == 4
    assert "--paired-columns" in caplog.text
    with pytest.raises(InputError, match="complex numbers"):
        Channel(ebn0_db=0, model=ChannelModel(vectors=VECTORS, paired_columns=True))


def test_the_shared_tables(captures):
    tables = captures.parent / "tables"
    paired = ChannelModel(vectors=tables / "real-and-imaginary.csv", paired_columns=True).channel_vectors
    assert paired.shape == (3, 4)
    for name in "header-row.csv", "index-column.csv":
        assert np.allclose(ChannelModel(vectors=tables / name).channel_vectors, paired)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"1,2,3", "for 3 antennas, not 2"),
        (b"1,2\n3", "line 2 has 1"),
        (b"a,b", "no numbers"),
        (b"", "no numbers"),
        (b"0,0", "not all zero"),
        (b"nan,1", "line 1: 'nan' is not a plain, finite"),
        (b"0.5,(1.2)", "not a plain"),
        (b"0.5,1\nn/a,2", "line 2: column 1"),
        (b"0.5,1\n#DIV/0!,2", "line 2: column 1"),
        (b'"a\nb",0.5,1', "line 1"),
        (b"\x93NUMPY\x01\x00", "damaged"),
    ],
)
def test_a_bad_vector_file_is_explained(tmp_path, content, words):
    (tmp_path / "h").write_bytes(content)
    with pytest.raises(InputError, match=words):
        Channel(antennas=2, ebn0_db=0, model=ChannelModel(vectors=tmp_path / "h"))


def test_an_array_of_vectors_counts_as_its_file_does(tmp_path):
    np.save(tmp_path / "h.npy", VECTORS)
    model = ChannelModel(vectors=VECTORS)
    assert model.digests() == ChannelModel(vectors=tmp_path / "h.npy").digests()
    assert len({model, replace(model), ChannelModel(**asdict(model)), pickle.loads(pickle.dumps(model))}) == 1
    assert model != ChannelModel(vectors=VECTORS[:2])


def sionna_arrays():
    """One receiver with two antennas, and three users: with two paths, with one, and with none."""
    a, tau = np.zeros((1, 2, 3, 1, 2, 1), complex), np.array([[[1e-6, 3e-6], [5e-6, -1], [-1, -1]]])
    a[0, :, 0, 0, :, 0] = [[1, 2], [1j, -2]]
    a[0, :, 1, 0, 0, 0] = [1, -1]
    return a * 1e-5, tau


@pytest.mark.parametrize("form", ["ray tracer", "batch", "delay for each antenna", "file"])
def test_each_user_gets_one_of_sionnas_links(tmp_path, form):
    a, tau = sionna_arrays()
    if form == "batch":
        a, tau = a[None], tau[None]
    elif form == "delay for each antenna":
        tau = np.broadcast_to(tau[:, None, :, None], a.shape[:-1])
    np.savez(tmp_path / "p.npz", a=a, tau=tau)
    fading = SionnaPaths(tmp_path / "p.npz", 5e5) if form == "file" else SionnaPaths.from_arrays(a, tau, 5e5)
    paths = fading.draw(2, 2, np.random.default_rng(0))
    order = np.argsort(-paths.delays[:, 1])
    gains = paths.gains[order] / paths.gains[order, :1, :1] * abs(paths.gains[order, :1, :1])
    assert np.allclose(paths.delays[order], [[0, 1], [0, 0]])
    assert np.allclose(gains, np.array([[[1, 1j], [2, -2]], [[1, -1], [0, 0]]]) / 3**0.5, atol=1e-6)
    controlled = replace(fading, power_control=True).draw(5, 2, np.random.default_rng(0))
    assert np.allclose((abs(controlled.gains) ** 2).sum(axis=1).mean(axis=1), 1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda a, tau: {"a": a}, "lacks `a` or `tau`"),
        (lambda a, tau: {"a": a[..., 0], "tau": tau}, "must have the shape"),
        (lambda a, tau: {"a": a, "tau": tau[:, :2]}, "must have the shape"),
        (lambda a, tau: {"a": 0 * a, "tau": tau}, "no path"),
        (lambda a, tau: {"a": a * np.nan, "tau": tau}, "finite"),
        (lambda a, tau: {"a": a, "tau": tau * 1e9}, "in seconds"),
    ],
)
def test_bad_paths_are_explained(tmp_path, change, words):
    np.savez(tmp_path / "p.npz", **change(*sionna_arrays()))
    with pytest.raises(InputError, match=words):
        SionnaPaths(tmp_path / "p.npz")
