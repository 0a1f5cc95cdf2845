"""`decode` gives the same messages whatever form a recording is saved in."""

import json

import numpy as np

from blocks.formats import open_capture
from tests.blocks.formats.forms import encode, on_grid, read_all, save

FORMS = ["sigmf cu8", "collection archive xz", "raw channel-major", "raw files", "npy Fortran", "matlab 7"]
FORMS += ["matlab 7.3", "hdf5 chunked", "kraken", "wav ci16", "file meta"]


def test_one_recording_in_each_form(urasdr, tmp_path):
    scene = ["--preset", "short", "--antennas", 4, "--users", 16, "--ebn0", 10, "--frames", 1]
    assert urasdr("simulate", "sent.sigmf-meta", *scene, "--start", 50).status == 0
    samples = read_all(open_capture("sent.sigmf-meta"))
    samples = on_grid(samples * np.float32(0.15 / samples.std()))
    decode = ["decode", "--preset", "short", "--layout", "threads"]

    piped = urasdr(*decode, "-", "--format", "sc16", "--antennas", 4, stdin=encode(samples))
    sent = {json.loads(line)["payload"] for line in (tmp_path / "sent.truth.jsonl").read_text().splitlines()}
    assert {message["payload"] for message in piped.messages} == sent

    for form in FORMS:
        (folder := tmp_path / form).mkdir()
        paths, options = save(form, folder, samples)
        stated = ["--format", options.format, "--antennas", 4] if options.format else []
        stated += ["--channel-major"] * options.channel_major
        result = urasdr(*decode, *(paths if isinstance(paths, list) else [paths]), *stated)
        assert (result.status, result.out) == (0, piped.out), form
