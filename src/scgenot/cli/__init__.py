"""The ``scgenot`` command."""

import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from scgenot._messages import ScgenotWarning, logger
from scgenot.cli.arguments import build_parser

_USER_ERRORS = (ValueError, KeyError, TypeError, OSError, MemoryError, ImportError, RuntimeError)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A user's error is one line on standard error."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Redirected output on Windows has no Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    level, handler = logger.level, signal.signal(signal.SIGTERM, signal.default_int_handler)
    logger.setLevel(logging.WARNING if arguments.quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", ScgenotWarning)
            warnings.showwarning = _show_warning
            _join_processes(arguments)
            module, _, function = arguments.run.partition(":")
            getattr(import_module(f"scgenot.cli.{module}"), function)(arguments)
    except KeyboardInterrupt:
        print("scgenot: interrupted.", file=sys.stderr)
        return 130
    except _USER_ERRORS as error:
        if arguments.traceback:
            raise
        message = error.strerror if isinstance(error, OSError) and error.strerror and not error.filename else error
        print(f"scgenot: error: {' '.join(str(message).split())}", file=sys.stderr)
        if getattr(arguments, "coordinator", None):
            print(
                "scgenot: this process stops; if another one died, its own messages say why.",
                file=sys.stderr,
                flush=True,
            )
            # An orderly exit would wait for the other processes.
            os._exit(1)
        return 1
    finally:
        logger.setLevel(level)
        signal.signal(signal.SIGTERM, handler)
    return 0


def _join_processes(arguments: Any) -> None:
    if getattr(arguments, "coordinator", None):
        import_module("scgenot.distributed").initialize(
            arguments.coordinator,
            arguments.n_processes,
            arguments.process_id,
            timeout=arguments.timeout,
            listen_on=arguments.listen_on,
        )
    elif getattr(arguments, "n_processes", 1) > 1 or getattr(arguments, "listen_on", None):
        raise ValueError("--n-processes and --listen-on need --coordinator, the address of process 0.")


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"scgenot: warning: {message}", file=sys.stderr)
