import threading

import pytest

from spring_dist._backends.team import Team, spread
from spring_dist._kernels.pool import n_threads, using


@pytest.fixture
def team():
    yield (team := Team(3))
    team.close()


def thread_of(_):
    return threading.get_ident()


def test_results_keep_their_order(team):
    for count in [*range(1, 8)] * 30:
        assert team.map(lambda i: i * i, range(count)) == [i * i for i in range(count)]


@pytest.mark.parametrize("culprit", range(3))
def test_an_error_reaches_the_caller_and_leaves_the_team_whole(team, culprit):
    with pytest.raises(ZeroDivisionError):
        team.map(lambda i: 1 / (i - culprit), range(3))
    assert len(set(team.map(thread_of, range(3)))) == 3


def test_items_that_share_the_team_run_their_kernels_alone(team):
    with using(team):
        assert spread(lambda _: n_threads(), range(3)) == [1, 1, 1]
        assert spread(lambda _: n_threads(), range(1)) == [3]
        assert len(set(spread(thread_of, range(6)))) == 3
