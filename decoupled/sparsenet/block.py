"""What SparseNet's blocks share: the kernel that they run on."""

from decoupled.blocks.block import Block, BlockContext
from decoupled.optimisation.weights import Weights
from decoupled.sparsenet.adam import optimiser_on
from decoupled.sparsenet.kernels import Kernel, choose_kernel
from decoupled.tensors import Named


def kernel_of(context: BlockContext) -> Kernel:
    return choose_kernel(context.kernel, context.device, context.dtype)


class KernelBlock(Block):
    """A block with its backward pass written out, on a kernel's routines."""

    def __init__(self, context: BlockContext, values: Named) -> None:
        self.kernel = kernel_of(context)
        super().__init__(context, Weights(values, optimiser_on(self.kernel, context.recipe)))
