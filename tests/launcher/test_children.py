import subprocess
import sys

import pytest

from decoupled.launcher.children import can_fork

AFTER_THREADS = """
import signal, torch
from decoupled.launcher.children import Child

def add_up():
    signal.alarm(20)
    assert torch.ones(1 << 20).sum() == 1 << 20

torch.set_num_threads(2)
torch.ones(1 << 20).sum()
child = Child("the child", add_up, fork=True)
child.ended(wait=True)
print(child.status, torch.get_num_threads())
"""


@pytest.mark.slow
@pytest.mark.skipif(not can_fork(1), reason="nothing is forked here")
def test_a_forked_child_computes_after_its_parent_used_threads():
    done = subprocess.run([sys.executable, "-c", AFTER_THREADS], capture_output=True, text=True)
    assert done.stdout.split() == ["0", "2"], done.stderr
