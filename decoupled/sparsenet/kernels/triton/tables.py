"""A layer's wiring as the tables that the Triton programs read."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from decoupled.sparsenet.kernels.wiring import Wiring


class Tables(NamedTuple):
    """The reverse table, `bands` and `readers`, turns the backward pass's scatter into a gather.

    The source is cut into bands of rows. A band has a record for each neuron that reads any of
    them: that neuron's number, and its column for each row, or -1. A neuron that reads a row
    twice has two records.
    """

    starts: Tensor  # [neurons + 1]: the columns before each neuron, with the biases'
    bands: Tensor  # [bands + 1]: the records before each band
    readers: Tensor  # [records, 1 + band]
    band: int  # rows in a band


def make_tables(wiring: Wiring, band: int) -> Tables:
    wiring.check_rows()
    fans = np.concatenate([np.full(len(bank), bank.shape[1]) for bank in wiring.banks])
    row = torch.cat([bank.flatten() for bank in wiring.banks]).cpu().numpy()
    neuron = np.repeat(np.arange(wiring.neurons), fans)
    column = np.concatenate([np.arange(fan) for fan in fans])

    order = np.lexsort((column, neuron, row))
    row, neuron, column = row[order], neuron[order], column[order]
    pair = row * wiring.neurons + neuron
    repeat = np.arange(len(pair)) - np.searchsorted(pair, pair)
    records, record = np.unique([row // band, neuron, repeat], axis=1, return_inverse=True)
    readers = np.full((records.shape[1], 1 + band), -1)
    readers[:, 0] = records[1]
    readers[record.ravel(), 1 + row % band] = column

    bands = np.searchsorted(records[0], np.arange(-(-wiring.sources // band) + 1))

    def placed(table: np.ndarray) -> Tensor:
        return torch.from_numpy(table).to(wiring.rows.device)

    return Tables(placed(np.cumsum([0, *fans + 1])), placed(bands), placed(readers), band)
