"""The entry point: every outcome of a command becomes an exit code and plain lines on stderr."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from jaxggm.cli.arguments import parse
from jaxggm.cli.cache import absorb_complaint
from jaxggm.cli.interrupt import ctrl_c
from jaxggm.cli.wording import as_flags
from jaxggm.errors import InputError, NoMLEError

NO_ESTIMATE = 1
BAD_INPUT = 2
# What a shell reports for a program that SIGINT or SIGPIPE ends.
INTERRUPTED = 130
PIPE_CLOSED = 141

_OBJECTS_BETWEEN_COLLECTIONS = 500_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    try:
        with ctrl_c(clean_up=False), _rare_collections():
            code = _run(argv)
            print(end="", flush=True)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        _drop_stdout()
        return PIPE_CLOSED
    except NoMLEError as error:
        _say("error", error)
        return NO_ESTIMATE
    except (InputError, ImportError) as error:
        _say("error", error)
        return BAD_INPUT
    except MemoryError as error:
        _say("error", f"out of memory. {error}")
        return BAD_INPUT
    except OSError as error:
        _drop_stdout()
        _say("error", error)
        return BAD_INPUT
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        detail = f"unexpected {type(error).__name__}: {error}"
        _say("error", f"{detail} (`python -X dev -m jaxggm ...` shows where)")
        return BAD_INPUT
    return code


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Spare a short command the garbage collector's passes over all that JAX imports.

    Those objects stay alive to the end, where the system takes the memory back in any case.
    """
    before = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _run(argv: Sequence[str] | None) -> int:
    try:
        arguments = parse(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    # XLA logs from C++ whenever it loads a cached program; real failures arrive as exceptions.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    said = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said and not absorb_complaint(str(message)):
            said.add(str(message))
            _say("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        from jaxggm.cli.commands import run

        return 0 if run(arguments) else NO_ESTIMATE


def _say(kind: str, message: object) -> None:
    """Print one line, in which the library's arguments are spelled as flags."""
    text = as_flags(" ".join(str(message).split()))
    with suppress(OSError):
        print(f"jaxggm: {kind}: {text}", file=sys.stderr)


def _drop_stdout() -> None:
    """Python flushes stdout as it exits, and would report the same failure again."""
    with suppress(OSError, ValueError):
        if (stream := sys.__stdout__) is not None and stream is sys.stdout:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
