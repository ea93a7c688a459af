"""The `nnm-gym` command. Each subcommand imports its libraries when it runs, so help is quick."""

import importlib
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from nnm_gym.support.checks import InputError, JobFailed, MissingExtra, describe
from nnm_gym.support.compat import usage_error
from nnm_gym.support.spelling import PLAIN

app = typer.Typer(
    help="Swing up a double pendulum whose motors are far too weak to lift it.",
    epilog="Example: nnm-gym benchmark --suite paper",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS = (
    *("benchmark", "report", "enter", "leaderboard", "run", "play", "modes", "plan"),
    *("train", "curves", "collect", "excite", "identify"),
)
for name in _COMMANDS:
    home = {"report": "results", "enter": "results", "leaderboard": "results"}.get(name, name)
    module = importlib.import_module(f"{__name__}.{home}")
    example = module.EXAMPLES[name] if hasattr(module, "EXAMPLES") else module.EXAMPLE
    app.command(name, epilog=f"Example: {example}")(getattr(module, name))


@app.callback()
def _import_modules(
    modules: Annotated[
        list[str] | None,
        typer.Option(
            "--import",
            metavar="MODULE",
            help="Import a module or .py file that registers controllers. May be repeated.",
        ),
    ] = None,
) -> None:
    for given in modules or ():
        is_file = given.endswith(".py")
        folder = str(Path(given).absolute().parent if is_file else Path.cwd())
        sys.path += [folder] * (folder not in sys.path)
        try:
            imported = importlib.import_module(Path(given).stem if is_file else given)
        except Exception as error:  # a user's module can raise anything
            raise InputError(f"--import {given}: {describe(error)}") from None
        if is_file and Path(imported.__file__ or "").resolve() != Path(given).resolve():
            raise InputError(f"--import {given}: another module has its name; rename the file")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code.

    The code is 0 on success, 1 if the job failed, and 2 on bad input, which prints one line.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    shown, code = set(), 2
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=PLAIN)

    def show_warning(message: Any, *where: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"note: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show_warning  # type: ignore[assignment]
        try:
            return app(arguments or ["--help"], "nnm-gym", standalone_mode=False) or 0
        except usage_error() as error:
            problem = error.format_message()
            if getattr(error, "option_name", None) == "--import":
                problem = "--import goes before the command: nnm-gym --import FILE run NAME"
        except (InputError, MissingExtra, OSError, FloatingPointError) as error:
            problem = str(error)
        except JobFailed as error:
            problem, code = str(error), 1
    print(f"error: {' '.join(problem.splitlines())}", file=sys.stderr)
    return code
