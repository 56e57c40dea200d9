"""An eager run's order.jsonl, read to be replayed."""

from pathlib import Path

from decoupled.checkpoint.files import iter_lines
from decoupled.errors import InputError
from decoupled.pipeline.coordinator import Order, Snapshot
from decoupled.pipeline.job import Job


def read_order(job: Job, start: Snapshot) -> Order:
    """For each group, from `start` on. A gap would shift all that follows it, so it is refused."""
    path, groups = Path(job.config.schedule.record), job.topology.groups
    records: dict[int, list[tuple[int, int]]] = {group: [] for group in groups}

    def refusal(reason: str) -> InputError:
        return InputError(f"schedule.record: {path} is no order of {len(groups)} groups: {reason}")

    for line in iter_lines(path):
        step, group, near, late = (line.get(key) for key in ("step", "group", "neighbour", "late"))
        if not (type(group) is int and type(near) is int and type(late) is int and group in groups):
            raise refusal(f"the line of step {step} does not fit")
        if line["step"] >= start.batches:
            if step != (expected := start.batches + len(records[group])):
                raise refusal(f"group {group} lacks step {expected}")
            records[group].append((near, late))
    left = job.config.steps - start.step
    for group, record in records.items():
        if len(record) < left:
            raise refusal(f"group {group} lacks step {start.batches + len(record)}")
        schedule = job.schedule(group)
        for step, (near, late) in enumerate(record[:left], start.batches):
            due = schedule.fixed(step, step + 1)
            if late < due.late or max(near, late) > max(due.own, start.batches):
                raise refusal(f"at step {step} it is that of another lag")
    return [tuple(record) for record in records.values()]
