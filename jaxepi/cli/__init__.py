"""The command line. JAX is imported only once the arguments are known to be good."""

import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence

from .parser import parser

_MISTAKE, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 1 if a check fails, and 2 for a mistake."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file is always UTF-8. A console that lacks λ should show an escape, not end the run.
        encoding = sys.stdout.encoding if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    options = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = options.command(options)
        sys.stdout.flush()
    except BrokenPipeError:
        # As with `| head`. Python would complain again when it flushes on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (ValueError, OSError) as error:
        print(f"jaxepi: {error}", file=sys.stderr)
        return _MISTAKE
    except MemoryError:
        print("jaxepi: out of memory. Ask for fewer paths, times or values.", file=sys.stderr)
        return _MISTAKE
    except KeyboardInterrupt:
        advice = " The same command resumes." if getattr(options, "store", None) else ""
        print(f"jaxepi: stopped.{advice}", file=sys.stderr, flush=True)
        # An ordinary exit would wait for compiled code, which cannot be interrupted.
        os._exit(_INTERRUPTED)
    # Python would otherwise spend over a second on its way out, collecting what tracing made.
    gc.freeze()
    return status or 0


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"jaxepi: warning: {message}", file=sys.stderr)
