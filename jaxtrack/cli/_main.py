"""Finding the subcommand, and turning errors into messages and exit statuses."""

import argparse
import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from jaxtrack import InputError, __version__
from jaxtrack.cli._cache import use_compile_cache, use_trace_store

# Each name has a module `_NAME.py` with `add_arguments(parser)` and `run(arguments)`. Those import
# JAX and the rest inside `run`, so that help and mistakes in the arguments cost no time.
_COMMANDS = {
    "demo": "render a walking figure, track it and print the true error",
    "track": "track a person in video or in 2D keypoints",
    "measure": "measure walks, runs, jumps and repetitions in a run, or in C3D or TRC markers",
    "compare": "show how the measures changed between recordings",
    "mark": "click a person's joints for a start, or correct a run's keypoints",
    "export": "write a run for OpenSim or Blender, or as TRC, BVH or C3D",
    "exemplars": "render a database of exemplars from motion capture",
    "check": "compare a GPU's or TPU's answers and speed with the CPU's",
}
_LONG = ("demo", "track")
_USER_ERROR, _INTERRUPTED = 2, 130
_COLLECT_AFTER = 100_000  # new objects; importing and tracing make many, and few are garbage
_SWITCH_AFTER = 2e-4  # seconds; a decoding thread waits this long for the interpreter, several times a frame


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def _overview() -> _Parser:
    listing = "".join(f"  {name:<10} {summary}\n" for name, summary in _COMMANDS.items())
    parser = _Parser(
        prog="jaxtrack",
        usage="%(prog)s COMMAND [options]",
        description=f"Track a person in 3D, with uncertainty.\n\ncommands:\n{listing}",
        epilog="`jaxtrack COMMAND --help` lists a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"jaxtrack {__version__}")
    parser.add_argument("command", choices=_COMMANDS, metavar="COMMAND", help=argparse.SUPPRESS)
    return parser


def _is_small(arguments: argparse.Namespace) -> bool:
    """Whether the filter has only a few chains. Those with many particles gain from threads."""
    preset, method = (getattr(arguments, name, None) for name in ("preset", "filter"))
    return preset in (None, "default", "fast") and method in (None, "gaussian-hmc")


def _dispatch(words: list[str], own_process: bool) -> int:
    name = _overview().parse_args(words[:1] or ["--help"]).command
    command = importlib.import_module(f"jaxtrack.cli._{name.replace('-', '_')}")
    parser = _Parser(
        prog=f"jaxtrack {name}",
        description=f"{_COMMANDS[name][0].upper()}{_COMMANDS[name][1:]}.",
        allow_abbrev=False,
    )
    command.add_arguments(parser)
    if name == "track" and not own_process:
        parser.set_defaults(jobs=1)  # A new process would import the caller's script again.
    arguments = parser.parse_intermixed_args(words[1:])
    if own_process and name in _LONG and not getattr(arguments, "quiet", False):
        print("Starting.", flush=True)  # importing JAX takes seconds
    use_compile_cache()
    if own_process:
        if small := name in _LONG and _is_small(arguments):
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and slow the decoder
        if name == "track":
            command.anticipate(arguments)
        if name != "check":  # whose two processes must run the same programs
            use_trace_store()
        if small:
            importlib.import_module("jaxtrack._numerics.xla").use_one_thread()
    return command.run(arguments) or 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Its status is 0, 1 for a failed check, 2 for a user's error, or 130 if interrupted."""
    if argv is None:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # a scheduler's stop is as good as Ctrl-C
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
    try:
        status = _dispatch(list(sys.argv[1:] if argv is None else argv), own_process=argv is None)
        sys.stdout.flush()
    except InputError as error:
        message = "".join(c if c.isprintable() else " " for c in str(error))  # it may quote a damaged file
        print(f"jaxtrack: error: {message}", file=sys.stderr)
        return _USER_ERROR
    except KeyboardInterrupt as interrupt:
        print("jaxtrack: interrupted.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again on exit
        return 1
    return status


def script() -> NoReturn:
    """`main` for a process that does nothing else, and so need not tidy its memory."""
    gc.set_threshold(_COLLECT_AFTER)
    sys.setswitchinterval(_SWITCH_AFTER)
    status = main()
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    if "multiprocessing.resource_tracker" in sys.modules:
        sys.exit(status)  # which releases the locks that were shared with workers
    os._exit(status)  # every file is closed by now, and unloading the compiled programs is slow
