import operator
import os

import dask
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distcde.engine.pair_tree import PairTree
from distcde.engine.runner import Runner


@given(st.integers(1, 40).flatmap(lambda count: st.permutations(range(count))))
def test_the_pairs_do_not_depend_on_the_order_of_arrival(order):
    def joined(arrivals, join):
        tree = PairTree(len(order), join)
        for place in arrivals:
            tree.add(place, [place])
        return tree.root

    assert joined(order, operator.add) == sorted(order)
    assert joined(order, lambda *pair: pair) == joined(sorted(order), lambda *pair: pair)


def test_every_scheduler_rounds_a_sum_alike(client):
    jobs, totals = (
        [(value,) for value in np.random.default_rng(0).normal(size=37) * 10.0 ** np.arange(37)],
        set(),
    )
    for scheduler in (client, "threads", "synchronous"):
        with dask.config.set(scheduler=scheduler):
            totals.add(Runner().reduce("sum", np.negative, jobs, operator.add))
    assert len(totals) == 1
    assert totals.pop() == pytest.approx(-np.sum(jobs))


def test_results_are_combined_on_the_workers(client):
    where = Runner().reduce("where", set, [()] * 9, lambda first, second: first | second | {os.getpid()})
    assert where
    assert where <= set(client.run(os.getpid).values())


def test_a_failed_task_or_combination_raises_its_own_error(client):
    with pytest.raises(ZeroDivisionError):
        Runner().reduce("divide", operator.truediv, [(1, 1), (1, 0), (1, 2)], operator.add)
    with pytest.raises(ZeroDivisionError):
        Runner().reduce("divide", abs, [(1,), (0,), (2,)], operator.truediv)


def test_a_checkpoint_keeps_the_total(tmp_path, monkeypatch):
    def total(last):
        return Runner(checkpoint=tmp_path).reduce("sum", np.negative, [(1,), (last,)], np.add)

    assert (total(2), total(3)) == (-3, -4)
    monkeypatch.setattr("distcde.engine.local_backend.run_call", None)
    assert total(2) == -3
