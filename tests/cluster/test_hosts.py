"""The network of hosts itself, on which the other tests and the benchmarks rely."""

import socket
import sys
import time
from subprocess import PIPE

import psutil
import pytest
from faults import is_running
from hosts import in_own_namespace, network

ECHO = """
import socket
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("", 7000))
print(socket.gethostname(), flush=True)
while True:
    server.sendto(*server.recvfrom(1))
"""


def round_trip(host, patience):
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.settimeout(patience)
        began = time.perf_counter()
        link.sendto(b"?", (host.address, 7000))
        link.recv(1)
        return time.perf_counter() - began


@in_own_namespace
def test_links_are_delayed_cut_and_restored_and_nothing_is_left():
    for delay in (0, 20):
        with network(2, delay) as net:
            first, second = net.hosts
            servers = [host.start(sys.executable, "-c", ECHO, stdout=PIPE) for host in net.hosts]
            assert [server.stdout.readline() for server in servers] == [b"host1\n", b"host2\n"]
            assert all(host.run("ip", "route").count("\n") == 1 for host in (net.here, first))
            first.cut()
            with pytest.raises(TimeoutError):
                round_trip(first, 0.3)
            assert round_trip(second, 60) > 2 * (delay - 1) / 1000
            first.restore()
            assert round_trip(first, 60) > 2 * (delay - 1) / 1000
            orphan = int(first.run("sh", "-c", "sleep 600 >/dev/null & echo $!"))
        assert not is_running(orphan) and not psutil.Process().children()
        assert "wire" not in psutil.net_if_stats()
