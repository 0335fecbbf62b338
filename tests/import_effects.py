"""Import every module of ppdist, and print as JSON what each import changed in this process.

Run this as a script. The libraries that ppdist imports are imported first, since their own effects are not ppdist's.
"""

import ast
import atexit
import copy
import gc
import importlib
import importlib.util
import json
import locale
import logging
import os
import signal
import sys
import tempfile
import threading
import warnings
from contextlib import suppress
from pathlib import Path

import dask
import matplotlib
import numpy as np
import rasterio.env
import threadpoolctl
import xarray as xr
import zarr

PACKAGE = Path(importlib.util.find_spec("ppdist").origin).parent
# Calls whose effect cannot be read back afterwards. glibc's allocator is set through ctypes.
WATCHED_SYMBOLS = {"mallopt"}
calls = []


def import_libraries():
    """Import whatever ppdist's source imports from outside itself, inside functions too."""
    for file in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                libraries = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                libraries = [node.module]
            else:
                continue
            if not any(name.partition(".")[0] == "ppdist" for name in libraries):
                import_if_installed(ast.unparse(node))


def import_if_installed(statement):
    with suppress(ImportError):  # an optional package, or a module of another operating system
        exec(statement, {})


def watch_calls():
    """Note in `calls` each look-up of a watched C function, and each hook that ppdist adds for an exit or a fork."""

    def audit(event, arguments):
        if event == "ctypes.dlsym" and arguments[1] in WATCHED_SYMBOLS:
            calls.append(arguments[1])

    def watch(module, name):
        original = getattr(module, name)

        def watched(*arguments, **options):
            if sys._getframe(1).f_globals["__name__"].startswith("ppdist"):
                calls.append(name)
            return original(*arguments, **options)

        setattr(module, name, watched)

    sys.addaudithook(audit)
    watch(atexit, "register")
    if hasattr(os, "register_at_fork"):
        watch(os, "register_at_fork")


def logging_settings():
    """The settings of every logger that has any. A logger that merely exists changes nothing."""
    loggers = {"": logging.root, **logging.root.manager.loggerDict}
    settings = {
        name: (logger.level, list(logger.handlers), list(logger.filters), logger.propagate, logger.disabled)
        for name, logger in loggers.items()
        if isinstance(logger, logging.Logger)
    }
    return {name: setting for name, setting in settings.items() if setting != (logging.NOTSET, [], [], True, False)}


def process_state(thread_pools):
    return {
        "warning filters": (list(warnings.filters), warnings.showwarning, warnings.formatwarning),
        "signal handlers": {number: signal.getsignal(number) for number in signal.valid_signals()},
        "environment": dict(os.environ),
        "logging": (logging_settings(), logging.root.manager.disable),
        "allocator, exit hooks or fork hooks": list(calls),
        "interpreter": (sys.excepthook, sys.stdout, sys.stderr, list(sys.path), sys.getrecursionlimit()),
        "garbage collector": (gc.isenabled(), gc.get_threshold()),
        "threads": threading.enumerate(),
        "folders": (Path.cwd(), tempfile.gettempdir()),
        "locale": locale.setlocale(locale.LC_ALL),
        "BLAS threads": [pool["num_threads"] for pool in thread_pools.info()],
        "Dask": copy.deepcopy(dask.config.config),
        "GDAL": rasterio.env.hasenv(),
        "Matplotlib": {name: matplotlib.rcParams[name] for name in matplotlib.rcParams if name != "backend"},
        "NumPy": (np.geterr(), np.get_printoptions()),
        "xarray": dict(xr.get_options()),
        "Zarr": copy.deepcopy(zarr.config.config),
    }


def module_names():
    for file in sorted(PACKAGE.rglob("*.py")):
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        yield ".".join(parts).removesuffix(".__init__")


def changes_by_module():
    thread_pools = threadpoolctl.ThreadpoolController()
    changes = {}
    before = process_state(thread_pools)
    for name in module_names():
        importlib.import_module(name)
        after = process_state(thread_pools)
        changes[name] = [aspect for aspect in before if after[aspect] != before[aspect]]
        before = after
    return changes


if __name__ == "__main__":
    import_libraries()
    watch_calls()
    assert "ppdist" not in sys.modules
    print(json.dumps(changes_by_module()))
