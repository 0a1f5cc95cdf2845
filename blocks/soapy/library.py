"""SoapySDR's C interface, as `SoapySDR/Device.h` of version 0.8 declares it. PyPI has no binding for it."""

import ctypes
import ctypes.util
from ctypes import POINTER, c_bool, c_char_p, c_double, c_int, c_long, c_longlong, c_size_t, c_void_p
from functools import cache
from typing import Any

from txsim._support.errors import InputError

RX = 1
HAS_TIME = 1 << 2
TIMEOUT, CORRUPTION, OVERFLOW, NOT_SUPPORTED = -1, -3, -4, -5

_OLDEST = (0, 8)  # setupStream had other arguments before
_CHANNEL = (c_void_p, c_int, c_size_t)  # the device, a direction and a channel
_STREAM = (c_void_p, c_void_p)  # the device and a stream

# Each function's result, then its arguments.
_DEVICE_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "lastStatus": (c_int,),
    "lastError": (c_char_p,),
    "makeStrArgs": (c_void_p, c_char_p),
    "unmake": (c_int, c_void_p),
    "getNumChannels": (c_size_t, c_void_p, c_int),
    "setSampleRate": (c_int, *_CHANNEL, c_double),
    "getSampleRate": (c_double, *_CHANNEL),
    "setFrequency": (c_int, *_CHANNEL, c_double, c_void_p),
    "getFrequency": (c_double, *_CHANNEL),
    "hasGainMode": (c_bool, *_CHANNEL),
    "setGainMode": (c_int, *_CHANNEL, c_bool),
    "setGain": (c_int, *_CHANNEL, c_double),
    "getGain": (c_double, *_CHANNEL),
    "hasHardwareTime": (c_bool, c_void_p, c_char_p),
    "getHardwareTime": (c_longlong, c_void_p, c_char_p),
    "setupStream": (c_void_p, c_void_p, c_int, c_char_p, POINTER(c_size_t), c_size_t, c_void_p),
    "activateStream": (c_int, *_STREAM, c_int, c_longlong, c_size_t),
    "readStream": (c_int, *_STREAM, POINTER(c_void_p), c_size_t, POINTER(c_int), POINTER(c_longlong), c_long),
    "deactivateStream": (c_int, *_STREAM, c_int, c_longlong),
    "closeStream": (c_int, *_STREAM),
}


class RadioError(RuntimeError):
    """A driver has failed, in its own words."""


def call(name: str, *arguments: Any) -> Any:
    """Call `SoapySDRDevice_<name>`. An exception in the driver becomes a RadioError."""
    library = _library()
    result = getattr(library, f"SoapySDRDevice_{name}")(*arguments)
    if library.SoapySDRDevice_lastStatus():
        raise RadioError(" ".join(library.SoapySDRDevice_lastError().decode(errors="replace").split()))
    return result


def status_name(status: int) -> str:
    """The name of a stream's negative result, such as STREAM_ERROR."""
    return _library().SoapySDR_errToStr(status).decode()


@cache
def _library() -> ctypes.CDLL:
    name = ctypes.util.find_library("SoapySDR")
    if name is None:
        raise InputError(
            "the SoapySDR library is not installed: install it with your radio's driver, "
            "as in `apt install soapysdr-tools soapysdr-module-rtlsdr` on Debian and Ubuntu"
        )
    library = ctypes.CDLL(name)
    library.SoapySDR_getAPIVersion.restype = library.SoapySDR_errToStr.restype = c_char_p
    version = library.SoapySDR_getAPIVersion().decode()
    if tuple(map(int, version.split(".")[:2])) < _OLDEST:
        raise InputError(f"SoapySDR {version} is too old: install version 0.8 or later")
    for function_name, (result, *arguments) in _DEVICE_FUNCTIONS.items():
        function = getattr(library, f"SoapySDRDevice_{function_name}")
        function.restype, function.argtypes = result, arguments
    return library
