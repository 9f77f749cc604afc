import itertools
import time

import pytest
import torch

from coughnet.compute.threads import map_on_threads, thread_limit


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("description", [None, "Waiting"])
def test_outcomes_keep_the_order_of_the_items(threads, description):
    def work(item):
        time.sleep(0.002 * (5 - item))
        return item

    assert list(map_on_threads(work, range(5), description, threads=threads)) == [0, 1, 2, 3, 4]


def test_an_endless_stream_is_read_only_a_few_items_ahead():
    stream = itertools.count()
    assert list(itertools.islice(map_on_threads(str, stream, threads=2), 2)) == ["0", "1"]
    assert next(stream) < 10


def test_the_threads_keep_to_the_callers_limit():
    before = torch.get_num_threads()
    with thread_limit(3):
        assert set(map_on_threads(lambda _: torch.get_num_threads(), range(4), threads=2)) == {3}
    assert torch.get_num_threads() == before
