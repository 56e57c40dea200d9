"""A whole config: every section of settings."""

from dataclasses import dataclass

from decoupled.config.sections.declaration import setting
from decoupled.config.sections.loss import LossConfig
from decoupled.config.sections.mixing import MixingConfig
from decoupled.config.sections.model import ModelConfig
from decoupled.config.sections.operation import CheckpointConfig, LogConfig, RecoveryConfig
from decoupled.config.sections.optimiser import OptimiserConfig
from decoupled.config.sections.runtime import EmulateConfig, RuntimeConfig
from decoupled.config.sections.schedule import ScheduleConfig
from decoupled.config.sections.task import TaskConfig

FORMAT = 1


@dataclass(frozen=True)
class Config:
    format: int = setting(FORMAT, "Version of this file's format.", least=1, most=FORMAT)
    seed: int = setting(0, "Every random draw follows from it.", least=0, most=2**63 - 1)
    steps: int = setting(1500, "Batches to train on.", least=1, most=10**12, free=True)
    model: ModelConfig = ModelConfig()
    task: TaskConfig = TaskConfig()
    loss: LossConfig = LossConfig()
    optimiser: OptimiserConfig = OptimiserConfig()
    mixing: MixingConfig = MixingConfig()
    schedule: ScheduleConfig = ScheduleConfig()
    runtime: RuntimeConfig = RuntimeConfig()
    checkpoint: CheckpointConfig = CheckpointConfig()
    recovery: RecoveryConfig = RecoveryConfig()
    log: LogConfig = LogConfig()
    emulate: EmulateConfig = EmulateConfig()
