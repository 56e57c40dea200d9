"""`runtime.wire` on a link that float32 fills."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from decoupled.bench import benchmarks
from decoupled.bench.benchmarks import Benchmark
from decoupled.config import Config, changed
from decoupled.launcher.launch import launch

_SLOWDOWN = 10  # of a float32 step by its link, so that int8 is bound by the link too


def wires(config: Config, warm_up: int) -> Iterator[tuple[str, dict[str, Benchmark]]]:
    """For a config with groups in their own processes. Its `emulate.link_mbit` holds, if set."""
    mbit = config.emulate.link_mbit or _bandwidth_that_binds(config)
    slow = changed(config, {"emulate.link_mbit": mbit})
    rivals = {
        wire: benchmarks.ours(changed(slow, {"runtime.wire": wire}), warm_up)
        for wire in ("float32", "bfloat16", "int8", "int4")
    }
    yield f"Links of {mbit:g} Mbit/s", rivals


def _bandwidth_that_binds(config: Config) -> float:
    """From the busiest link between two groups, in a run at full speed."""
    with tempfile.TemporaryDirectory() as scratch:
        summary = launch(changed(config, {"runtime.wire": "float32"}), Path(scratch)).summary()
    most = max(
        size
        for node, usage in summary["usage"].items()
        for key, size in usage.items()
        if node.startswith("group") and key.startswith("bytes_to_group")
    )
    return float(f"{8e-6 * most / summary['seconds'] / _SLOWDOWN:.2g}")
