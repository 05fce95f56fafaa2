import numpy as np

from xcolloc.support import scratch


def test_a_block_is_used_again_only_when_no_view_of_it_is_left():
    first = scratch.zeros(300, 300)
    first += 7
    address, view = first.ctypes.data, first.T[5:]
    del first
    second = scratch.zeros(300, 300)
    assert not np.shares_memory(second, view) and np.all(view == 7)
    del view
    third = scratch.zeros(200, 200)
    assert third.ctypes.data == address and not third.any()
