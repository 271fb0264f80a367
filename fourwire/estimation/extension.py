"""A user's `extend(model)`, given as a function or as a Python file."""

import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fourwire.errors import Fault, InputError, ModelError


def apply_extension(model: Any, extend: Callable[[Any], object] | str | Path) -> None:
    """An error in a function is the caller's to see; one in a file is reported with its line."""
    if callable(extend):
        extend(model)
        return
    path = Path(extend)
    if not path.is_file():
        raise InputError(Fault("no such file", str(path)))
    from pyomo.common.log import LoggingIntercept

    folder = str(path.resolve().parent)
    sys.path.append(folder)  # so that it can import the modules beside it
    try:
        with LoggingIntercept(module="pyomo", level=40):  # Pyomo logs what it then raises
            function = runpy.run_path(str(path)).get("extend")
            if callable(function):
                function(model)
    except Exception as error:
        raise ModelError(Fault(_describe(error, path), str(path))) from error
    finally:
        sys.path.remove(folder)
    if not callable(function):
        raise ModelError(Fault("it must define a function `extend(model)`", str(path)))


def _describe(error: Exception, path: Path) -> str:
    lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)]
    if isinstance(error, SyntaxError) and not lines:
        return f"line {error.lineno}: {error.msg}"
    cause = f"{type(error).__name__}: {error}"
    return f"line {lines[-1]}: {cause}" if lines else cause
