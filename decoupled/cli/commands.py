"""What each command does. Each imports only what it uses, so that all of them start quickly."""

import os
import shlex
import sys
from argparse import Namespace
from contextlib import closing
from pathlib import Path

from decoupled.config import load_config
from decoupled.config.files import SHIPPED, find, parse_assignments, shipped
from decoupled.config.reference import settings_reference
from decoupled.config.text import read_toml
from decoupled.errors import InputError
from decoupled.launcher.torchrun import follow_torchrun
from decoupled.processes import is_leader


def train_command(arguments: Namespace) -> None:
    changes = parse_assignments(arguments.set)
    resumed = arguments.run_dir if arguments.resume else None
    if "TORCHELASTIC_RUN_ID" in os.environ:
        follow_torchrun()
    else:
        load_config(arguments.config, changes, resumed)  # a typo need not wait for PyTorch's import
    if arguments.resume and not arguments.run_dir:
        raise InputError("--resume needs --run-dir, the folder of the run to resume")

    from decoupled.launcher.launch import default_folder, launch, under_torchrun
    from decoupled.report.progress import ProgressCallback, describe_finish

    config = load_config(arguments.config, under_torchrun(changes), resumed)
    path = arguments.run_dir or default_folder(Path(arguments.config).stem)
    try:
        folder = launch(
            config, path, resume=arguments.resume, callback=ProgressCallback(config.steps)
        )
    except KeyboardInterrupt:
        if is_leader() and (path / "checkpoints").is_dir():
            print(f"to go on, add: --run-dir {shlex.quote(str(path))} --resume", file=sys.stderr)
        raise
    if is_leader():
        print(describe_finish(folder))


def split_command(arguments: Namespace) -> None:
    config = load_config(arguments.config, parse_assignments(arguments.set))

    from decoupled.launcher.split import describe_split

    print(describe_split(config))


def configs_command(arguments: Namespace) -> None:
    studies = shipped(SHIPPED / "studies")
    if arguments.settings:
        print(settings_reference(), end="")
    elif arguments.name:
        is_study = arguments.name in studies and arguments.name not in shipped()
        print(read_toml(studies[arguments.name] if is_study else find(arguments.name))[1], end="")
    else:
        for title, paths in (("Configs, for train", shipped()), ("Studies, for study", studies)):
            print(f"{title}:")
            for name, path in paths.items():
                print(f"  {name:22} {read_toml(path)[1].splitlines()[0].removeprefix('# ')}")


def eval_command(arguments: Namespace) -> None:
    from decoupled.studies.evaluation import Evaluator

    evaluator = Evaluator(arguments.run_dir, parse_assignments(arguments.set), arguments.greedy)
    if arguments.animation:
        evaluator.animate(arguments.animation)
    mean, low, high, samples = evaluator.score(arguments.samples)
    print(f"score {mean:.4f} (95% interval {low:.4f} to {high:.4f}, {samples} samples)")


def worker_command(arguments: Namespace) -> None:
    from decoupled.launcher.launch import work
    from decoupled.report.progress import ProgressCallback
    from decoupled.transport.zeromq.addresses import Doorway

    doorway, callback = Doorway.parse(arguments.port, arguments.announce), ProgressCallback(0)
    work(arguments.address, arguments.group, arguments.key_file, arguments.wait, callback, doorway)


def study_command(arguments: Namespace) -> None:
    from decoupled.studies.file import read_study
    from decoupled.studies.grid import expand

    (study, path), changes = read_study(arguments.study), parse_assignments(arguments.set)
    index, _, count = arguments.shard.partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise InputError(f"--shard {arguments.shard}: it must be K/N, with K from 0 to N - 1")
    entries = expand(study, path, changes, _note) if study.kind == "training" else []

    from decoupled.report.progress import Bar
    from decoupled.studies.expert import read_sweep, run_sweep
    from decoupled.studies.folder import claim, locked
    from decoupled.studies.runner import run_study
    from decoupled.studies.tables import RESULTS, write_csv

    root = arguments.run_dir
    if study.kind == "expert":
        sweep = read_sweep(study, changes)
        claim(root, path, [], _note)
        if int(count) > 1:
            _note("an expert study has no shards, so this runs all of it")
        if max(sweep.k) > min(sweep.d):
            _note("an expert reads k of d coordinates, so cells with k above d are left out")
        rows = run_sweep(sweep)
        with locked(root):
            write_csv(root / RESULTS, rows)
    else:
        placed, shard = claim(root, path, entries, _note), slice(int(index), None, int(count))
        with closing(Bar("run")) as bar:
            run_study(placed, root, shard, arguments.jobs, bar.update, _note)
    print(f"wrote {root / RESULTS}")


def bench_command(arguments: Namespace) -> None:
    from decoupled.bench.prediction import Links
    from decoupled.bench.runner import run_bench
    from decoupled.bench.suites import Suites
    from decoupled.launcher.launch import default_folder

    if not (arguments.link_ms >= 0 and arguments.link_gbit > 0):
        raise InputError("--link-ms must be 0 or more, and --link-gbit above 0")
    # Under torchrun the other ranks wait while rank 0 times what needs no others.
    changes = {"recovery.join_timeout": 3600} | parse_assignments(arguments.set)
    suites = Suites(arguments.config, changes, Links(arguments.link_ms, arguments.link_gbit))
    run_bench(
        suites, arguments.suites, arguments.repeats, arguments.run_dir or default_folder("bench")
    )


def report_command(arguments: Namespace) -> None:
    from decoupled.report.page import write_report

    out = arguments.out or arguments.folders[0] / "report"
    print(f"wrote {write_report(arguments.folders, out, arguments.reach, _note)}")


def diagnose_command(arguments: Namespace) -> None:
    from decoupled.studies.advice import advise

    print(advise(arguments.run_dir, parse_assignments(arguments.set), arguments.batches))


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)
