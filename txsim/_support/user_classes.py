"""Classes that the user names as `module:Class`. Only a name that the user gave may come here."""

import inspect
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import ModuleType
from typing import Any

from txsim._support.errors import InputError


def load_class(name: str, base: type) -> type[Any]:
    """The subclass of `base` called `module:Class`, from an installed package or the current folder."""
    module_name, _, class_name = name.partition(":")
    if module_name.endswith(".py") and Path(module_name).is_file():
        wanted = f"{Path(module_name).stem}:{class_name}"
        raise InputError(f"{name!r:.80} names a file: write {wanted}, and run in the folder that holds it")
    if not all(word.isidentifier() for word in (*module_name.split("."), class_name)):
        raise InputError(f"{name!r:.80} is not the name of a class: write module:Class, such as mine:Better")
    module = _import(module_name)
    kind = getattr(module, class_name, None)
    if kind is None:
        raise InputError(f"{module_name} has no class {class_name}: {_advice(module, class_name, base)}")
    if not (inspect.isclass(kind) and issubclass(kind, base)):
        raise InputError(f"{name} must be a subclass of {base.__module__.partition('.')[0]}.{base.__name__}")
    if missing := sorted(getattr(kind, "__abstractmethods__", ())):
        raise InputError(f"{name} is abstract: give it the methods {', '.join(missing)}")
    return kind


def search_current_folder() -> None:
    """Let imports find the user's files: last, so that none hides a library. Children inherit this."""
    if (folder := os.getcwd()) not in sys.path:
        sys.path.append(folder)


def _import(name: str) -> ModuleType:
    if name not in sys.modules:
        search_current_folder()
        invalidate_caches()
    try:
        return import_module(name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise InputError(
                f"there is no module {name}: put {name.replace('.', '/')}.py in the current folder, "
                "or install its package"
            ) from error
        raise InputError(f"importing {name} failed: {describe_failure(error, name)}") from error


def describe_failure(error: Exception, module: str) -> str:
    """An error in one line, with the last place in the user's `module` that it passed through."""
    places = [
        f" ({Path(frame.f_code.co_filename).name}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == module
    ]
    return f"{type(error).__name__}: {error}{''.join(places[-1:])}"


@contextmanager
def blaming(kind: type) -> Iterator[None]:
    """Say where a user's class failed, since no traceback is shown."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise RuntimeError(f"{kind.__name__} failed: {describe_failure(error, kind.__module__)}") from error


def _advice(module: ModuleType, class_name: str, base: type) -> str:
    local, source = Path(f"{module.__name__}.py"), getattr(module, "__file__", None)
    if local.is_file() and not (source and local.samefile(source)):
        return f"another module of that name hides {local}, so rename the file"
    choices = [
        name
        for name, kind in vars(module).items()
        if inspect.isclass(kind) and issubclass(kind, base) and not inspect.isabstract(kind)
    ]
    if choices := get_close_matches(class_name, choices, n=1) or choices:
        return f"did you mean {' or '.join(choices)}?"
    return f"it defines no {base.__name__}"
