"""The `hpcqmri` command, and its exit status."""

import contextlib
import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from hpcqmri.cli import calibrate, comparing, mapping, protocol, removing, runs, starting
from hpcqmri.cli.options import example
from hpcqmri.core.errors import InputError, RunError
from hpcqmri.core.tuning import tune_process
from hpcqmri.core.version import __version__

_Commands = dict[str, tuple[Callable[..., None], list[str]]]  # by name: the function, and the examples for its help
_FLAGS_WITH_LABELS = ("--participant-label", "--session-label", "--output-spaces")
_STYLE: dict[str, Any] = {
    "no_args_is_help": True,
    "context_settings": {"help_option_names": ["-h", "--help"]},
    "rich_markup_mode": None,
    "pretty_exceptions_enable": False,
}
_COMMANDS: _Commands = {
    "demo": (starting.demo, ["demo"]),
    "init": (starting.init, ["init", "init mese-nnls > job.toml", "init irt1 --from dicom > job.toml"]),
    "map": (mapping.map_job, ["map job.toml --dry-run", "map job.toml --out maps --workers 8"]),
    "bids": (mapping.bids, ["bids raw raw/derivatives/mwf participant --preset mese-nnls"]),
    "submit": (mapping.submit, ["submit job.toml --cluster slurm.toml"]),
    "status": (runs.status, ["status maps --json"]),
    "cancel": (runs.cancel, ["cancel maps"]),
    "report": (runs.report, ["report maps"]),
    "remove": (removing.remove, ["remove maps --participant-label 04"]),
    "compare": (
        comparing.compare,
        [
            "compare maps other-maps --out comparison",
            "compare lsq vpm perk --truth phantom --out errors",
            "compare maps --sessions 1 2 --out retest",
        ],
    ),
    "train": (protocol.train, ["train job.toml --out stfr.npz"]),
    "simulate": (starting.simulate, ["simulate job.toml --out phantom --voxel-size 3", "map phantom/job.toml"]),
    "crlb": (protocol.crlb, ["crlb job.toml --at t1=0.832 --at t2=79.6ms --at m0=0.77 --noise 3.86e-4"]),
    "design": (protocol.design, ["design t1t2-minmax.toml --out design"]),
    "pulse": (protocol.pulse, ["pulse pulse-slab.toml --out pulse"]),
    "compile": (starting.compile_ahead, ["compile", "compile job.toml"]),
    "study": (starting.study, ["study", "study kernels --out kernels"]),
}
_B0_EXAMPLE = "calibrate b0 echo1.nii.gz echo2.nii.gz --echo-shift 2.3ms --smooth 6 --out b0.nii.gz"
_CALIBRATIONS: _Commands = {
    "b0": (calibrate.b0, [_B0_EXAMPLE]),
    "b1": (calibrate.b1, ["calibrate b1 plus.nii.gz minus.nii.gz --constant 74 --amplitude 0.075G --out b1.nii.gz"]),
    "coils": (calibrate.coils, ["calibrate coils coils-*.nii.gz --out images.nii.gz"]),
}


def _group(commands: _Commands, summary: str, *examples: str) -> typer.Typer:
    group = typer.Typer(help=summary, epilog=example(*examples), **_STYLE)
    for name, (function, uses) in commands.items():
        group.command(name, epilog=example(*uses))(function)
    return group


app = _group(
    _COMMANDS,
    "Maps of T1, T2 and myelin water from quantitative MRI, and the design of its scans.",
    "demo",
    "init mese-nnls > job.toml",
    "map job.toml",
)
app.add_typer(_group(_CALIBRATIONS, "Field maps and coil combination.", _B0_EXAMPLE), name="calibrate")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"hpcqmri {__version__}")
        raise typer.Exit


@app.callback()
def _start(
    _version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    from hpcqmri.runtime.progress import Console

    log = logging.getLogger("hpcqmri")
    log.handlers[:] = [Console()]
    log.setLevel(logging.INFO)


def _one_label_each(arguments: Sequence[str]) -> list[str]:
    """Repeat the flag before each label.

    BIDS Apps take `--participant-label 01 02`; the parser wants the flag before each.
    """
    result: list[str] = []
    flag = None  # whose labels these are
    for argument in arguments:
        if argument.startswith("-") or argument.endswith(".toml"):
            flag = None
        if flag and result[-1] != flag:
            result.append(flag)
        result.append(argument)
        if argument.replace("_", "-") in _FLAGS_WITH_LABELS:
            flag = argument
    return result


def execute(arguments: Sequence[str]) -> int:
    """Return the exit status: 0 done, 1 failed or unfinished, 2 bad input, 130 interrupted."""
    try:
        app(_one_label_each(arguments), prog_name="hpcqmri")
    except SystemExit as stop:
        if stop.code == 130:
            with contextlib.suppress(OSError):  # the terminal may be gone
                print("Interrupted. Finished work is kept; run the same command again to go on.", file=sys.stderr)
        return int(stop.code or 0)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except RunError as error:
        print(f"Error: {error}", file=sys.stderr)
    except (OSError, MemoryError) as error:
        from hpcqmri.runtime.tasks import system_message

        print(f"Error: {system_message(error)}", file=sys.stderr)
    return 1


class _LibraryLog(logging.Handler):
    """Keeps other libraries' records for the run's log. Dask logs tracebacks for connections that merely close."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != "hpcqmri":
            logging.getLogger("hpcqmri").debug("%s: %s", record.name, self.format(record))


def _open_closed_streams() -> None:
    """Send a closed standard stream to nowhere. Otherwise the next file that is opened would get its messages."""
    for descriptor, name, mode in ((0, "stdin", "r"), (1, "stdout", "w"), (2, "stderr", "w")):
        if getattr(sys, name) is None:
            nowhere = os.open(os.devnull, os.O_RDWR)
            os.dup2(nowhere, descriptor)
            os.set_inheritable(descriptor, True)
            setattr(sys, name, os.fdopen(descriptor, mode))


def main() -> None:
    """Set this process up for a command, run the one in `sys.argv`, and exit."""
    if sys.platform == "win32":
        sys.exit("Error: hpcqmri needs Linux or macOS. On Windows, run it in WSL.")
    _open_closed_streams()
    logging.root.addHandler(_LibraryLog())  # before dask is imported, or it adds a handler for the terminal
    for number in (signal.SIGINT, signal.SIGTERM):  # scancel sends the second
        signal.signal(number, signal.default_int_handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    tune_process()
    status = execute(sys.argv[1:])
    if status in (0, 2):
        sys.exit(status)
    # Python would wait for tasks that are still running. They can be killed and repeated.
    try:
        sys.stdout.flush()
    finally:
        os._exit(status)
