import pytest
import torch


@pytest.fixture(autouse=True)
def one_thread_and_one_seed():
    torch.manual_seed(0)
    torch.set_num_threads(1)
