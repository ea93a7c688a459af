"""The `nnm-gym` command. Each subcommand imports its libraries when it runs, so help is quick."""

import importlib
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from nnm_gym.cli import benchmark, episodes, hardware, learning, offline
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
_EXAMPLES: dict[Callable[..., None], str] = {
    benchmark.benchmark: "--suite ladder --published --agent 'runs/{limit}/*/model.zip' "
    "--name mine --out results",
    benchmark.report: "results their-results --rows mine,theirs,mpc --out paper",
    benchmark.enter: "results --row mine --division dense --description 'Default PPO' "
    "--env-steps 1e6 --out leaderboard/self-reported/mine.yml",
    benchmark.leaderboard: "leaderboard",
    episodes.run: "nnm-mode2 --torque-limit 0.2 --plot run.png --video run.mp4",
    episodes.play: "mpc --torque-limit 0.2",
    offline.modes: "--pendulum examples/pendulum.yml --plot figures",
    offline.plan: "--torque-limit 0.4",
    learning.train: "ppo --torque-limit 0.5 --seed 0 --out runs/ppo",
    learning.curves: "my_curves.csv runs/ppo --out curves.pdf",
    episodes.collect: "nnm-mode2 --episodes 50 --action-noise 0.1 --dataset pendulum/nnm-v0",
    hardware.excite: "--torque-limit 0.5 --pendulum rough.yml --out torques.csv",
    hardware.identify: "log1.csv log2.csv --out pendulum.yml --plot fit.png",
}
for command, example in _EXAMPLES.items():
    app.command(command.__name__, epilog=f"Example: nnm-gym {command.__name__} {example}")(command)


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
        if folder not in sys.path:
            sys.path.append(folder)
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
