import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from txsim import PRESETS, InputError, Waveform, read_payloads, read_truth, read_waveform
from txsim._support.text import decode_text, read_lines, read_text
from txsim.files import parse_payload, text_payload

FORMS = [
    pytest.param(
        lambda text, codec=codec, end=end: text.replace("\n", end).encode(codec), id=f"{codec}-{len(end)}"
    )
    for codec in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    for end in ("\n", "\r\n")
]
PAYLOAD = "0123456789abcdef012345678"


@pytest.fixture
def file(tmp_path):
    def write(content):
        (path := tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("saved", FORMS)
def test_every_way_of_saving_gives_the_same_values(file, saved):
    assert decode_text(saved("a\nφ\n"), "name") == "a\nφ\n"
    assert read_waveform(file(saved("# φ\n\nversion = 1\nslots = 5\n"))) == Waveform(slots=5)
    assert read_payloads(file(saved(f"\n {PAYLOAD.upper()} \n\n0x1F")), 100) == (PAYLOAD, "1f".zfill(25))
    line = json.dumps({"frame": 4, "slot": 2, "payload": PAYLOAD.upper()})
    assert list(read_truth(file(saved(f"{line}\n\n{line}\n")), 100)) == [(4, 2, PAYLOAD)] * 2


def test_a_waveform_file_changes_only_its_own_fields(file):
    short = PRESETS["short"].waveform
    assert read_waveform(file("slots = 2"), short).to_fields() == short.to_fields() | {"slots": 2}


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("pilot_lenght = 64", "did you mean pilot_length"),
        ("version = 2\nnovelty = 1", "version 2 is newer"),
        ("version = true", "version must be"),
        ("\n", "is empty"),
        ("slots: 3", "not valid TOML"),
        ("slots = " + "[" * 5000, "not valid TOML"),
        ("slots = '3'", "slots must be a whole number"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "save it as UTF-8"),
        ("#" * (2 << 20), "larger than the limit"),
    ],
    ids=range(9),
)
def test_a_bad_waveform_file_is_explained(file, content, words):
    with pytest.raises(InputError, match=words):
        read_waveform(file(content))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1f\nhello", "line 2: a payload must be"),
        ("-1", "a payload must be"),
        ("1_0", "a payload must be"),
        ("f" * 26, "104 bits and the waveform carries 100"),
        ("\n# nothing\n", "holds no payload"),
        ("f" * 100_000, "longer than the limit"),
    ],
    ids=range(6),
)
def test_a_bad_payload_file_is_explained(file, content, words):
    with pytest.raises(InputError, match=words):
        read_payloads(file(content), 100)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('{"frame": 0, "payload": "1f"}', "slot must be a whole number from 0, and is missing"),
        ('{"frame": -1, "slot": 0, "payload": "1f"}', "frame must be"),
        ('{"frame": 0, "slot": 0, "payload": 17}', "a payload must be"),
        ('{"version": 2}', "version 2 is newer"),
        ("[1]", "a line must be JSON"),
    ],
)
def test_a_bad_truth_file_is_explained(file, line, words):
    with pytest.raises(InputError, match=f"line 1: {words}"):
        list(read_truth(file(line), 100))


def test_decoded_messages_serve_as_payloads(file):
    assert read_payloads(file(json.dumps({"payload": PAYLOAD, "snr_db": 1})), 100) == (PAYLOAD,)


@pytest.mark.parametrize("read", [read_text, lambda path: list(read_lines(path))])
def test_an_unreadable_file_is_named(tmp_path, read):
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(InputError, match="cannot read"):
            read(path)


@given(st.integers(2, 300).flatmap(lambda bits: st.tuples(st.just(bits), st.integers(0, 2**bits - 1))))
def test_a_payload_has_one_written_form(case):
    bits, value = case
    text = parse_payload(f"0X{value:X}", bits)
    assert (int(text, 16), len(text), text) == (value, -(-bits // 4), text.lower())


@given(st.binary(max_size=40) | st.text('{}[]":,= \n0123eframslotpyd', max_size=60).map(str.encode))
def test_any_bytes_are_read_or_refused_in_words(tmp_path_factory, content):
    (path := tmp_path_factory.getbasetemp() / "any-bytes").write_bytes(content)
    for read in (
        read_waveform,
        lambda path: read_payloads(path, 100),
        lambda path: list(read_truth(path, 100)),
    ):
        try:
            read(path)
        except InputError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman", "cp850"])
def test_a_comment_may_be_in_a_legacy_code_page(tmp_path, encoding):
    (tmp_path / "w").write_text("# für café\nslots = 4\n", encoding=encoding)
    (tmp_path / "p").write_text("# für café\n1f\n", encoding=encoding)
    assert read_waveform(tmp_path / "w").slots == 4
    assert read_payloads(tmp_path / "p", 8) == ("1f",)


def test_an_empty_truth_file_gets_a_warning(tmp_path, caplog):
    (tmp_path / "t").write_text("\n")
    assert list(read_truth(tmp_path / "t", 100)) == []
    assert "is empty" in caplog.text


@given(st.text(st.characters(min_codepoint=1, codec="utf-8"), max_size=3))
def test_text_is_one_big_endian_number(text):
    assert int(text_payload(text, 100), 16).to_bytes(12).lstrip(b"\0").decode() == text
