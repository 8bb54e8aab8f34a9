import threading

import pytest

from spring_dist._backends.team import Team


@pytest.fixture
def team():
    yield (team := Team(3))
    team.close()


def thread_of(_):
    return threading.get_ident()


def test_results_keep_their_order(team):
    for count in [*range(8)] * 30:
        assert team.map(lambda i: i * i, range(count)) == [i * i for i in range(count)]


@pytest.mark.parametrize("culprit", range(3))
def test_an_error_reaches_the_caller_and_leaves_the_team_whole(team, culprit):
    with pytest.raises(ZeroDivisionError):
        team.map(lambda i: 1 / (i - culprit), range(3))
    assert len(set(team.map(thread_of, range(3)))) == 3


def test_the_first_item_gets_the_threads_that_are_left(team):
    def job(is_first):
        return team.map(thread_of, range(4)) if is_first else thread_of(None)

    inner, busy = team.map(job, [True, False])
    assert len(set(inner)) == 2
    assert busy not in inner
