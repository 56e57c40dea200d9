"""The paper's rule: each block mixes a predicted gradient with the true one, under a controller."""

from functools import partial

import torch

from decoupled.blocks.block import Block, BlockContext
from decoupled.blocks.modules import ModuleBlock
from decoupled.config.factories import import_factory
from decoupled.config.sections.mixing import MixingConfig
from decoupled.rules.backprop import Backpropagation
from decoupled.rules.predicted.controllers import Controller, PaperController
from decoupled.rules.predicted.mixer import HiddenMixer
from decoupled.rules.predicted.predictors import (
    FeaturePredictor,
    NeuronPredictor,
    linear_predictor,
)
from decoupled.rules.rule import Load
from decoupled.seeds import seeded_torch
from decoupled.sparsenet.adam import KernelAdam
from decoupled.sparsenet.block import kernel_of
from decoupled.sparsenet.layer import SparseLayer
from decoupled.sparsenet.recurrent import RecurrentLayer


class Predicted(Backpropagation):
    """Backpropagation through blocks that have predictors: every SparseNet layer, and any other
    module that ends a group. The mixing itself happens in each block's backward pass."""

    predicts = True

    def __init__(self, controller: type[Controller]) -> None:
        self._controller = controller

    def configure(self, settings: MixingConfig, head_cost: float) -> None:
        super().configure(settings, head_cost)
        self.rehearses = settings.fit == "before"

    def equip(self, block: Block) -> None:
        if block.context.is_head or not block.context.recipe.lr:
            return
        if isinstance(block, SparseLayer):
            block.mixer = self._for_neurons(block)
        elif isinstance(block, ModuleBlock) and block.context.ends_group:
            block.make_mixer = partial(self._for_features, block.context)

    def memory(self, load: Load) -> float:
        """A predictor has a gradient and Adam's state, and each batch keeps its predictions. A
        SparseNet layer's is about as large as the layer, and any other is taken to be linear."""
        if load.neurons:
            weights, predicted = load.weights, load.neurons
        else:
            weights, predicted = (0, 0) if load.is_last else (4 * load.features**2, load.outputs)
        return super().memory(load) + 4 * weights + (load.steps + 3) * predicted

    def _for_neurons(self, layer: SparseLayer) -> HiddenMixer:
        is_random = self._controller in (Controller, PaperController)  # as in the paper
        if isinstance(layer, RecurrentLayer):
            layer.rho, is_random = self.settings.rho, False
        weights = layer.predictor_neurons(self._optimiser(layer.context), random=is_random)
        predictor = NeuronPredictor(weights, layer.EPSILON)
        mixer = HiddenMixer(predictor, self._start(layer.context, layer.wiring.neurons))
        mixer.controller.routines = layer.kernel.routines
        return mixer

    def _for_features(self, context: BlockContext, features: int) -> HiddenMixer:
        name = self.settings.predictor
        make = linear_predictor if name == "linear" else import_factory(name, "mixing.predictor")
        with seeded_torch(context.draws("predictor")):
            module = make(features).to(context.device, context.dtype)
        predictor = FeaturePredictor(module, self._optimiser(context))
        return HiddenMixer(predictor, self._start(context, features))

    def _start(self, context: BlockContext, units: int) -> Controller:
        settings = self.settings
        initial = context.place(torch.full((units,), settings.lambda_init, dtype=context.dtype))
        return self._controller(initial, settings, **settings.options)

    def _optimiser(self, context: BlockContext) -> KernelAdam:
        # A batch keeps its predictions, so the predictor's weights need no stash.
        return KernelAdam(kernel_of(context), self.settings.predictor_lr, in_place=True)
