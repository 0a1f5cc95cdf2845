"""Debian's SoapySDR library, with the driver beside this file as its only one."""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest


@functools.cache
def _install():
    folder = tempfile.TemporaryDirectory()  # the cache keeps it until the tests end
    command = ["c++", "-shared", "-fPIC", Path(__file__).with_name("driver.cpp"), "-lSoapySDR"]
    built = subprocess.run([*command, "-o", f"{folder.name}/player.so"], capture_output=True, text=True)
    if (
        "SoapySDR/Device.hpp: No such file" in built.stderr
        or "'SoapySDR/Device.hpp' file not" in built.stderr
    ):
        return None
    assert built.returncode == 0, built.stderr
    # Another root hides the system's drivers, and so any real radio.
    os.environ["SOAPY_SDR_ROOT"] = os.environ["SOAPY_SDR_PLUGIN_PATH"] = folder.name
    return folder


def player(file, **arguments):
    """SoapySDR's arguments for a radio that plays this cf32 file."""
    if not (shutil.which("c++") and _install()):
        pytest.skip("the test driver cannot be built: apt-get install g++ libsoapysdr-dev")
    return ",".join(
        f"{name}={value}" for name, value in {"driver": "player", "file": file, **arguments}.items()
    )
