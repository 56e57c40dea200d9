"""Checkpoints, restarts and logs. None of these changes a result."""

from dataclasses import dataclass

from decoupled.config.sections.declaration import setting


@dataclass(frozen=True)
class CheckpointConfig:
    every: int = setting(
        1000, "Steps between checkpoints; the last step has one too. 0: only on a signal.", least=0
    )
    keep: int = setting(3, "Checkpoints to keep.", least=1)


@dataclass(frozen=True)
class RecoveryConfig:
    max_restarts: int = setting(
        3, "Automatic restarts from the last checkpoint. Healthy running earns them back.", least=0
    )
    timeout: float = setting(
        15.0,
        "Seconds out of reach, or frozen, until a process counts as lost.",
        least=0.5,
        most=86_400,
    )
    join_timeout: float = setting(
        120.0, "Seconds to wait for other machines at a start or restart.", least=1, most=86_400
    )
    grace: float = setting(
        8.0,
        "Seconds allowed for a checkpoint after Ctrl-C or another signal.",
        above=0,
        most=86_400,
    )


@dataclass(frozen=True)
class LogConfig:
    tensorboard: bool = setting(False, "Also write TensorBoard events to the run folder.")
    timeline: bool = setting(False, "Write `timeline.json`, in Chrome's trace format.")
