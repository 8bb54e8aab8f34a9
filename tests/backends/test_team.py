import threading

import pytest

from spring_dist._backends.team import Team
from spring_dist._kernels import waiting


@pytest.fixture
def team():
    yield (team := Team(3))
    team.close()


def thread_of(_):
    return threading.get_ident()


@pytest.mark.parametrize("looks", [0, 1 << 21])
def test_results_keep_their_order_whether_threads_watch_or_sleep(monkeypatch, team, looks):
    monkeypatch.setattr(waiting, "_MOST_LOOKS", looks)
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


def test_a_vigil_ends_ever_sooner_in_vain_and_recovers():
    vigil, other = waiting.Vigil(), waiting.new_count()
    for _ in range(5):
        vigil.keep(other, 1)
    assert (vigil.count[0], vigil._looks) == (5, waiting._FEWEST_LOOKS)
    other[0] = 1
    for _ in range(10):
        vigil.keep(other, 1, 100)
    assert vigil._looks == waiting._MOST_LOOKS
