"""Errors on all ranks, and the exchange of rows."""

import numpy as np
import pytest

from vemx.parallel import Route, from_root, raising_on_all_ranks

pytestmark = [pytest.mark.parallel, pytest.mark.distribution]


def test_an_error_of_one_rank_reaches_all(comm):
    with pytest.raises(FileNotFoundError, match="gone"), raising_on_all_ranks(comm):
        if comm.rank == comm.size - 1:
            raise FileNotFoundError("gone")


def test_an_error_that_cannot_be_pickled_keeps_its_kind(comm):
    class Local(ValueError):
        pass

    def fail():
        raise Local("bad")

    with pytest.raises(ValueError, match="bad"):
        from_root(comm, fail)


def test_rows_reach_their_rank_and_answers_come_back(comm):
    destinations = np.random.default_rng(comm.rank).integers(comm.size, size=10 * comm.rank + 3)
    rows = np.column_stack(
        [destinations, np.full(len(destinations), comm.rank), np.arange(len(destinations))]
    )
    route = Route(comm, destinations)
    arrived = route.send(rows)
    assert (arrived[:, 0] == comm.rank).all()
    assert np.array_equal(arrived[:, 1], route.sources)
    assert np.array_equal(route.reply(2 * arrived), 2 * rows)
