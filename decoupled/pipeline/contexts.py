"""From a config to the small records that blocks and optimisers are built from."""

import math

import torch

from decoupled.blocks.block import BlockContext
from decoupled.config import Config
from decoupled.optimisation.recipes import Recipe

# Stored runs of these networks must resume to the same bits, and a fused step rounds differently.
_UNFUSED = ("sparse", "recurrent", "dense", "gru", "lstm")


def recipe_of(config: Config, *, is_head: bool = False) -> Recipe:
    settings, is_ppo = config.optimiser, config.loss.is_ppo
    return Recipe(
        settings,
        lr=settings.head_lr if is_head and settings.head_lr != "same" else settings.lr,
        model=config.model.kind,
        seed=config.seed,
        # PPO makes many updates in a step.
        updates=math.inf if is_ppo else math.ceil(config.steps / settings.accumulate),
        in_place=not (_is_stale(config) or settings.predict_weights),
        fuses=is_ppo or config.model.kind not in _UNFUSED,
    )


def context_of(config: Config, name: str, device: torch.device, *, is_head: bool) -> BlockContext:
    runtime = config.runtime
    return BlockContext(
        name,
        config.seed,
        device,
        getattr(torch, runtime.dtype),
        runtime.kernel,
        config.model,
        recipe_of(config, is_head=is_head),
        autocast=runtime.precision == "bf16",
        overlaps=_is_stale(config),
        is_head=is_head,
    )


def _is_stale(config: Config) -> bool:
    """Whether weights may be stepped while a batch still needs them as they were."""
    schedule = config.schedule
    return bool(schedule.lag or schedule.policy_lag or schedule.loss_lag not in ("auto", 0))
