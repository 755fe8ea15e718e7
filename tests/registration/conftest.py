import pytest
import torch


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """Small images gain nothing from threads, and test workers share the cores."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)
