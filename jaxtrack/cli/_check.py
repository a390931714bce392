"""`jaxtrack check`."""

from argparse import ArgumentParser, Namespace

from jaxtrack._errors import InputError

_HEADER = "Work", "Width", "CPU, ms", "Device, ms", "Gap, sd", "Same bytes", "Verdict"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", metavar="WORK", help="check only these, such as hmc_filter (default: all)")
    add("--quick", action="store_true", help="only the smallest width of each")


def _line(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def run(arguments: Namespace) -> int:
    from jaxtrack._check import CASES, compared, device_name

    if unknown := [name for name in arguments.names if name not in CASES]:
        raise InputError(f"there is no work called {unknown[0]!r}; choose from {', '.join(CASES)}")
    print(f"Checking {device_name()} against the CPU.\n")
    _line(*_HEADER)
    _line(*["---"] * len(_HEADER))
    rows = []
    for row in compared(arguments.names or list(CASES), 1 if arguments.quick else None):
        rows.append(row)
        times = (f"{1000 * seconds:.2f}" for seconds in (row.cpu_seconds, row.seconds))
        verdict = "ok" if row.ok else f"FAILED {row.error}".strip()
        width = f"{row.width:,} {CASES[row.name].unit}"
        _line(row.name, width, *times, f"{row.gap:.1g}", "yes" if row.repeats else "no", verdict)
    print(f"\n{sum(row.ok for row in rows)} of {len(rows)} agree with the CPU.")
    if not all(row.repeats or row.error for row in rows):
        print("Runs on this device do not repeat exactly, so --resume will not give the same bytes.")
        print("On a GPU, set XLA_FLAGS=--xla_gpu_deterministic_ops=true and check again.")
    return int(not all(row.ok for row in rows))
