"""The command line. Nothing heavy is imported until a command needs it."""

import argparse
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from decoupled.errors import DecoupledError, place, would_repeat
from decoupled.launcher.streams import guard_streams, lost_output
from decoupled.launcher.torchrun import stop_torchrun
from decoupled.notices import once_each
from decoupled.version import __version__


def main() -> NoReturn:
    guard_streams()
    arguments = build_parser().parse_args()
    is_final = False
    try:
        with once_each(_show_warning):
            getattr(import_module("decoupled.cli.commands"), arguments.function)(arguments)
        if lost := lost_output():
            raise DecoupledError(f"cannot write the output: {lost.strerror}")
        status = 0
    except (DecoupledError, OSError) as error:
        print(f"decoupled: error: {error}", file=sys.stderr)
        status, is_final = getattr(error, "status", 1), would_repeat(error)
    except KeyboardInterrupt:
        print("decoupled: interrupted", file=sys.stderr)
        status = 130
    if status and "TORCHELASTIC_RUN_ID" in os.environ:
        if is_final:
            stop_torchrun()
        sys.stderr.flush()
        os._exit(status)  # threads may still be blocked inside Gloo
    sys.exit(status)


def _show_warning(message: object, kind: type[Warning], file: str, line: int, *_: object) -> None:
    """One line, which names a place only if that is in the user's code."""
    where = place([(file, line)], libraries=False)
    clear = "\r\033[K" * sys.stderr.isatty()  # a progress bar may be on this line
    print(f"{clear}decoupled: warning: {message}{f' ({where})' * bool(where)}", file=sys.stderr)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="decoupled",
        description="Train a network as decoupled, asynchronous groups of layers.",
        epilog="Exit status: 0 done, 1 failed, 2 bad input, 130 interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"decoupled {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, summary: str, *, settable: bool = False) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(function=f"{name}_command")
        if settable:
            help_text = "change a setting, such as schedule.lag=2; may be repeated"
            own.add_argument(
                "--set", action="append", default=[], metavar="KEY=VALUE", help=help_text
            )
        return own

    train = command("train", "train a config", settable=True)
    train.add_argument("config", metavar="CONFIG", help="a TOML file, or a shipped config's name")
    train.add_argument("--run-dir", type=_path, metavar="DIR", help="default: a new one in runs/")
    train.add_argument("--resume", action="store_true", help="go on from DIR's last checkpoint")

    split = command("split", "show how a config's network is cut into groups", settable=True)
    split.add_argument("config", metavar="CONFIG", help="a TOML file, or a shipped config's name")

    configs = command("configs", "list the shipped configs and studies, or show one")
    configs.add_argument("name", nargs="?", metavar="NAME")
    configs.add_argument("--settings", action="store_true", help="describe every setting")

    evaluate = command("eval", "score a finished run on fresh draws or episodes", settable=True)
    evaluate.add_argument("run_dir", type=_path, metavar="RUN_DIR")
    evaluate.add_argument("--samples", type=_positive, help="default: 10000 draws or 200 episodes")
    evaluate.add_argument("--greedy", action="store_true", help="take the likeliest actions")
    evaluate.add_argument("--animation", type=_path, metavar="GIF", help="save a labyrinth episode")

    worker = command("worker", "be one group of a ZeroMQ run on another machine")
    worker.add_argument("address", metavar="tcp://HOST:PORT", help="the run's runtime.address")
    worker.add_argument("--group", type=int, required=True, help="which group to be, from 0")
    worker.add_argument("--key-file", type=_path, required=True, help="a copy of the run's key")
    worker.add_argument(
        "--wait", type=_positive, default=120, metavar="SECONDS", help="for the coordinator"
    )
    worker.add_argument("--port", type=int, help="where to listen for neighbours; default: any")
    worker.add_argument(
        "--announce", default="", metavar="HOST[:PORT]", help="where neighbours can reach this one"
    )

    bench = command("bench", "measure throughput against other ways to train", settable=True)
    bench.add_argument("suites", nargs="*", metavar="SUITE", help="default: all; see docs/speed.md")
    bench.add_argument("--config", help="time this config instead of the shipped ones")
    bench.add_argument("--run-dir", type=_path, metavar="DIR", help="default: a new one in runs/")
    bench.add_argument("--repeats", type=_positive, default=5, help="turns for each benchmark")

    bench.add_argument("--link-ms", type=float, default=0.2, help="latency, for predictions")
    bench.add_argument("--link-gbit", type=float, default=10, help="bandwidth, for predictions")

    study = command("study", "run a grid of settings and seeds", settable=True)
    study.add_argument("study", metavar="NAME_OR_FILE")
    study.add_argument("--run-dir", type=_path, metavar="DIR", required=True)
    study.add_argument("--shard", default="0/1", metavar="K/N", help="run only every Nth, from K")
    study.add_argument("--jobs", type=_positive, help="runs at once; default: one for each core")

    report = command("report", "make an HTML page and figures from runs or studies")
    report.add_argument("folders", nargs="+", type=_path, metavar="DIR")
    report.add_argument(
        "--out", type=_path, metavar="DIR", help="default: report/ in the first DIR"
    )
    report.add_argument(
        "--reach", type=float, metavar="SCORE", help="count the samples to this score"
    )

    diagnose = command("diagnose", "judge a run's gradients, and say what to change", settable=True)
    diagnose.add_argument("run_dir", type=_path, metavar="RUN_DIR")
    diagnose.add_argument("--batches", type=_positive, default=64, help="more is slower and surer")
    return parser


def _path(text: str) -> Path:
    """A shell leaves the tilde of `--run-dir=~/x` alone."""
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise argparse.ArgumentTypeError(f"{text!r} names no user's home folder") from None


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)
