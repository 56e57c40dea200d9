"""Links over torch.distributed: NCCL on GPUs, else Gloo."""
