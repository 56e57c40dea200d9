"""The rival with several processes: `torch.distributed.pipelining`, a stage for each group."""

import time
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from decoupled.bench.plain import PlainNetwork
from decoupled.blocks.block import Block
from decoupled.blocks.stash import Stash
from decoupled.launcher.devices import prepare_process, rank_device
from decoupled.pipeline.job import Job
from decoupled.pipeline.topology import COORDINATOR
from decoupled.tasks.bandit import Bandit
from decoupled.transport.distributed.rendezvous import Rendezvous


class _OurBlocks(nn.Module):
    """Our blocks, kernel and fused Adam as a stage, so that only the schedule differs."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        super().__init__()
        self.blocks = blocks
        self.anchor = nn.Parameter(torch.zeros((), device=blocks[0].context.device))

    def forward(self, x: Tensor) -> Tensor:
        return _Through.apply(Stash(self.blocks, 0), x, self.anchor)

    def step(self) -> None:
        for block in self.blocks:
            block.weights.step()


class _Through(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stash: Stash, x: Tensor, anchor: Tensor) -> Tensor:
        ctx.stash = stash
        return stash.forward((x.detach(),))[0].contiguous()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        at_input = ctx.stash.backward((gradient,), own=False)
        return (
            None,
            at_input[0].contiguous() if at_input else None,
            torch.zeros_like(gradient[0, 0]),
        )


def run_stage(
    node: int,
    rendezvous: Rendezvous,
    job: Job,
    task: Bandit,
    kind: tuple[str, int, bool],
    warm_up: int,
) -> float:
    """Seconds for a step. `kind` is the schedule, the micro-batches, and whether on our kernel."""
    config, groups = job.config, len(job.topology.split)
    hosts = [rendezvous.hellos[group].host for group in range(groups)]
    device = (
        torch.device("cpu") if node == COORDINATOR else rank_device(config.runtime, node, hosts)
    )
    prepare_process(config.runtime.threads, device)
    with rendezvous.world(device) as backend:
        stages = dist.new_group(list(range(1, groups + 1)), backend=backend)
        seconds = torch.zeros(())
        if node != COORDINATOR:
            seconds += _train(node, stages, job, device, task, kind, warm_up)
        dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return float(seconds)


def _train(
    node: int,
    stages: Any,
    job: Job,
    device: torch.device,
    task: Bandit,
    kind: tuple[str, int, bool],
    warm_up: int,
) -> float:
    from torch.distributed import pipelining

    (name, micro_batches, on_our_kernel), config = kind, job.config
    blocks, bandit_loss = job.build(node, device), job.loss(device)
    module = _OurBlocks(blocks) if on_our_kernel else PlainNetwork(blocks)
    adam = torch.optim.Adam(module.parameters(), config.optimiser.lr, fused=True)

    def loss(logits: Tensor, labels: Tensor) -> Tensor:
        action, reward = task.pull(step, logits.detach().cpu(), labels.cpu())
        targets = {"action": action.to(device), "reward": reward.to(device)}
        return bandit_loss.forward((logits,), targets, None)["loss"]

    stage = pipelining.PipelineStage(module, node, config.runtime.groups, device, group=stages)
    schedule = getattr(pipelining, f"Schedule{name}")(stage, micro_batches, loss)
    start = 0.0
    for step in range(config.steps):
        start = time.perf_counter() if step == warm_up else start
        contexts, labels = (tensor.to(device) for tensor in task.draw(step))
        schedule.step(*[contexts] * stage.is_first, target=labels if stage.is_last else None)
        (module if isinstance(module, _OurBlocks) else adam).step()
        adam.zero_grad()
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return (time.perf_counter() - start) / (config.steps - warm_up)
