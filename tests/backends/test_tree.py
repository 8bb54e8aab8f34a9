"""The order of sums, the tree of workers, and what goes over the wire."""

import math
import signal
from functools import partial
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from faults import (
    Fault,
    cluster_of,
    eventually,
    give_each_cpu_a_ray_actor,
    in_one_process,
    place,
    sabotage,
)
from hypothesis import given
from hypothesis import strategies as st

from spring_dist import NMF, Block, RobustPCA, SparsePCA, minimize
from spring_dist._backends import tree, wire
from spring_dist._backends.cluster import Cluster
from spring_dist._backends.host import Host
from spring_dist._backends.protocol import Call
from spring_dist._problems.terms import Shard

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


class Brackets(str):
    def __add__(self, other):
        return Brackets(f"({self} {other})")


def by_halves(names):
    if len(names) == 1:
        return names[0]
    half = 2 ** math.ceil(math.log2(len(names)) - 1)
    return by_halves(names[:half]) + by_halves(names[half:])


@given(st.lists(st.integers(0, 4), min_size=1, max_size=40))
def test_the_order_of_a_sum_does_not_depend_on_who_holds_what(owners):
    names, parts = [Brackets(index) for index in range(len(owners))], {}
    for worker in set(owners):
        held = {(1, index): names[index] for index, owner in enumerate(owners) if owner == worker}
        parts |= tree.fold(held, len(owners))
    assert list(tree.fold(parts, len(owners)).values()) == [by_halves(names)]


@pytest.mark.parametrize("n_workers", [1, 5, 23, 30, 100, 1000])
def test_each_root_of_like_workers_replies_with_one_array(n_workers):
    shards = {mock.Mock(): list(range(8 * n, 8 * n + 8)) for n in range(n_workers)}
    roots, children = tree.grow(shards)
    assert len(roots) <= 4 and max(map(len, children.values())) <= 8
    assert sorted(index for root in roots for index in root.shards) == list(range(8 * n_workers))
    for root in roots:
        assert len(tree.fold({(1, index): 0 for index in root.shards}, 8 * n_workers)) == 1


@given(st.integers(0, 70), st.floats(0, 1), st.sampled_from([np.float32, np.float64, np.uint8]))
def test_the_wire_keeps_every_bit(extra, density, dtype):
    rng = np.random.default_rng(extra)
    array = (
        200 * rng.random(1_100_000 + extra) * (rng.random(1_100_000 + extra) < density)
    ).astype(dtype)
    array[:2] = (0, 0) if dtype == np.uint8 else (-0.0, np.nan)
    assert wire.unpack(wire.pack([array]))[0].tobytes() == array.tobytes()


def test_a_call_that_a_lost_parent_held_up_is_ignored():
    host = Host(1)
    host.run(Call(list, own={0: ()}, kind="create", number=1, attempt=1))
    for number in (3, 2, 3):
        host.run(Call(list.append, (number,), number=number, attempt=number))
    assert host.run(Call(list, number=4, attempt=4)).results == {0: [3]}


@pytest.fixture(scope="module")
def seven():
    """Real Dask workers, three of them below others, with ten threads in all."""
    with in_one_process([2, 1, 1, 3, 1, 1, 1]) as client:
        yield client


def centre(data, **settings):
    def loss(blocks, rows):
        return np.square(rows - blocks["centre"]).sum() / 2

    blocks = {"centre": Block(np.zeros(30), lambda b, rows: (b["centre"] - rows).sum(axis=0))}
    return minimize(loss, blocks, data, method="saga", **settings)["centre"]


def components(kind, data, **settings):
    return kind(3, **settings).fit(data).components_


@pytest.mark.slow
@pytest.mark.xdist_group("tree")
@pytest.mark.parametrize(
    "fit",
    [
        *(partial(components, kind) for kind in (NMF, SparsePCA, RobustPCA)),
        partial(components, NMF, step="lipschitz", method="sarah"),
        centre,
    ],
)
def test_every_model_goes_through_the_tree_and_rounds_as_on_one_thread(seven, planted, fit):
    settings = {"n_shards": 11, "batch_size": 0.25, "max_iter": 3, "random_state": 0}
    data = planted(dtype=np.float32)
    expected = fit(data, n_workers=1, **settings)
    np.testing.assert_array_equal(fit(data, backend=seven, **settings), expected)


def bytes_of_rounds(model, data, monkeypatch):
    """What the coordinator gets in a usual sampled round."""
    sizes, attempt = [], Cluster._attempt

    def weighed(cluster, call):
        reply = attempt(cluster, call)
        if call.function.__name__ == "_sample":
            sizes.append(sum(map(len, wire.pack(reply))))
        return reply

    with monkeypatch.context() as patch:
        patch.setattr(Cluster, "_attempt", weighed)
        model.set_params(method="saga", max_iter=3, random_state=0).fit(data)
    return np.median(sizes)


@pytest.mark.xdist_group("tree")
def test_the_coordinator_gets_one_array_however_many_shards(seven, planted, monkeypatch):
    monkeypatch.setattr(tree, "_ROOTS", 1)
    model = NMF(4, backend=seven, batch_size=0.25, n_shards=10)
    assert bytes_of_rounds(model, planted(4003, 500), monkeypatch) < 1.1 * 504 * 4 * 8
    assert sorted(worker["shards"] for worker in model._workers) == [1, 1, 1, 1, 1, 2, 3]


def test_a_sparse_batch_sends_only_what_it_touched(monkeypatch):
    data = scipy.sparse.random_array((2000, 30_000), density=0.001, rng=0, format="csr")
    model = NMF(10, batch_size=100, warm_up=False, init="random", n_workers=1)
    assert bytes_of_rounds(model, data, monkeypatch) < 0.15 * 30_000 * 10 * 8


def count_up(shard, item):
    shard.data.append(item)
    return [list(shard.data)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dask", pytest.param("ray", marks=pytest.mark.ray)])
@pytest.mark.lengthy
def test_a_lost_inner_node_and_a_frozen_leaf_cost_only_their_own_shards(name, request, monkeypatch):
    monkeypatch.setattr(tree, "_ROOTS", 1)
    if name == "ray":
        request.getfixturevalue("ray_cluster")
        give_each_cpu_a_ray_actor(monkeypatch)
    with cluster_of(name, 2) as cluster:
        place(cluster, lambda number: Shard(number, 0, []), 2)
        assert cluster.sum(count_up, 1) == [[1], [1]] and len(cluster._roots) == 1
        with sabotage(Fault("count_up")), pytest.warns(UserWarning, match="loaded again"):
            assert cluster.sum(count_up, 2) == [[2], [1, 2]]
        cluster._timeout = 3
        with sabotage(Fault("count_up", shard=1, number=signal.SIGSTOP)):
            bury = cluster._bury
            cluster._bury = lambda lost: setattr(cluster, "_timeout", 120) or bury(lost)
            with pytest.warns(UserWarning, match="did not answer"):
                assert cluster.sum(count_up, 3) == [[2, 3], [3]]
        assert cluster.upsets == 2


def test_a_parent_that_is_closing_does_not_blame_its_child(monkeypatch, tmp_path):
    monkeypatch.setattr(tree, "_ROOTS", 1)
    with in_one_process([1, 1]) as client, cluster_of(client, 2) as cluster:
        place(cluster, lambda number: Shard(number, 0, []), 2)
        assert cluster.sum(count_up, 1) == [[1], [1]]
        parent = min(client.cluster.workers.values(), key=lambda worker: worker.address)
        # Until its threads end, it still answers on the links that are open.
        parent.executor.submit(eventually, (tmp_path / "done").exists)
        client.loop.add_callback(parent.close)
        assert eventually(lambda: parent.rpc.status.name == "closed")
        try:
            with pytest.warns(UserWarning, match=f"{parent.address} .*loaded again") as caught:
                assert cluster.sum(count_up, 2) == [[2], [1, 2]]
        finally:
            (tmp_path / "done").touch()
        assert sum("loaded again" in str(warning.message) for warning in caught) == 1
