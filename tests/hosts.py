"""Real hosts on one machine: network namespaces on a bridge, with no route out.

    with network(4, delay=10) as net, dask_on(net, threads=2) as client:
        NMF(20, backend=client).fit(data)
        net.hosts[0].cut()

This process joins the network too, as `net.here`. It needs root, iproute2, for a delay vde-switch
and vde-wirefilter, and a namespace that has only loopback: a test gets one by `in_own_namespace`.
The hosts share the disks and the process ids.
"""

import functools
import inspect
import logging
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import NamedTuple
from unittest import mock

import psutil
import pytest
from faults import eventually, is_running

_INSIDE = "SPRING_DIST_IN_OWN_NAMESPACE"
_TOOLS = "ip", "nsenter", "unshare", "vde_switch", "wirefilter"

on_request = pytest.mark.skipif(
    not os.getenv("SPRING_DIST_SLOW_TESTS"), reason="set SPRING_DIST_SLOW_TESTS=1 to run it"
)


class _Place:
    """Namespaces in which commands run. By default, those of this process."""

    def __init__(self, stack, pid=None):
        self._stack, self.pid = stack, pid or os.getpid()
        self._enter = ["nsenter", f"--target={pid}", "--net", "--uts", "--mount"] if pid else []

    def _command(self, words):
        return [*self._enter, *([f"--wd={os.getcwd()}"] if self._enter else []), *map(str, words)]

    def start(self, *command, **options):
        """A `Popen` with these `options`. The network's end kills it and its children."""
        process = self._stack.enter_context(subprocess.Popen(self._command(command), **options))
        self._stack.callback(end, process)
        return process

    def run(self, *command, **options):
        """The output of a command that must succeed."""
        return subprocess.check_output(self._command(command), text=True, timeout=200, **options)

    def ip(self, *lines):
        self.run("ip", "-batch", "-", input="\n".join(lines) + "\n")


class Host(_Place):
    def __init__(self, stack, pid, number, switch):
        super().__init__(stack, pid)
        self.name, self.address = f"host{number}", _address(number)
        self._mac, self._switch = f"02:00:00:00:00:{number:02x}", switch

    def cut(self):
        """From now on its packets vanish in both directions, and nobody is told."""
        self._switch.ip(f"link set {self.name} nomaster")

    def restore(self):
        self._switch.ip(f"link set {self.name} master hub up")

    def hide_tmp(self, but):
        """Give it a /tmp of its own, in which the folders `but` are still shared."""
        with tempfile.TemporaryDirectory(dir="/var/tmp") as own:
            self.run("mount", "--types=tmpfs", "tmpfs", own)
            for folder in (folder for folder in but if folder.is_relative_to("/tmp")):
                self.run("mount", "--mkdir", "--bind", folder, own / folder.relative_to("/tmp"))
            self.run("mount", "--move", own, "/tmp")

    def _plug_in(self, delay, folder):
        if not delay:
            self._switch.ip(f"link add {self.name} type veth peer name wire netns {self.pid}")
        else:
            # The kernel may lack netem, so the frames pass through wirefilter, between two taps.
            self.ip("tuntap add wire mode tap", "link set wire up")
            self._switch.ip(f"tuntap add {self.name} mode tap", f"link set {self.name} up")
            plug = folder / self.name
            # Both stop at the end of their input, so it is held open.
            held = {"stdin": PIPE, "stdout": DEVNULL, "stderr": DEVNULL}
            self.start("vde_switch", "--hub", "--tap", "wire", "--sock", plug, **held)
            assert eventually((plug / "ctl").exists)
            # Only what a host sends is delayed, so that a packet waits once on any path.
            self._switch.start(
                "wirefilter", "-v", f"{plug}:tap://{self.name}", "-d", f"LR{delay}", **held
            )
        self.restore()
        assert not delay or eventually(lambda: "LOWER_UP" in self._port())

    def _port(self):
        return self._switch.run("ip", "link", "show", self.name)

    def _configure(self, everyone):
        self.ip(
            f"link set wire address {self._mac} up",
            f"address add {self.address}/24 dev wire",
            "link set lo up",
            # Without ARP, the first packet takes as long as any other, and a cut link stays silent.
            *(f"neighbour add {host.address} lladdr {host._mac} dev wire" for host in everyone),
        )


class Network(NamedTuple):
    here: Host
    hosts: list[Host]
    folder: Path
    """Scratch space with a short path. Servers leave their logs in it."""


def _address(number):
    return f"10.9.0.{number + 1}"


@contextmanager
def network(n_hosts, delay=0):
    """`delay` is in whole milliseconds, one way, between any two hosts, `here` included.

    wirefilter's clock ticks once a millisecond, so a packet may be that much early or late.
    """
    if any(name.partition(":")[0] != "lo" and s.isup for name, s in psutil.net_if_stats().items()):
        raise RuntimeError("this builds a network: run it in a namespace that has only loopback")
    if not 0 <= n_hosts <= 250 or delay != int(delay):
        raise ValueError("a network has at most 250 hosts, and a delay in whole milliseconds")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")))
        names = "".join(f"{_address(n)} host{n}\n" for n in range(n_hosts + 1))
        (folder / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
        stack.callback(subprocess.run, ["ip", "link", "delete", "wire"], stderr=DEVNULL)
        switch = _Place(stack, _new_namespaces(stack, "switch", folder))
        switch.ip("link add hub type bridge", "link set hub up")
        pids = [None, *(_new_namespaces(stack, f"host{n + 1}", folder) for n in range(n_hosts))]
        everyone = [Host(stack, pid, number, switch) for number, pid in enumerate(pids)]
        for host in everyone:
            host._plug_in(int(delay), folder)
            host._configure(everyone)
        yield Network(everyone[0], everyone[1:], folder)


def _new_namespaces(stack, name, folder):
    """The id of a process that keeps them, with `name` as their host name."""
    script = f"hostname {name} && mount --bind {folder}/hosts /etc/hosts && echo && read -r _"
    command = ["unshare", "--net", "--uts", "--mount", "sh", "-c", script]
    keeper = subprocess.Popen(command, stdin=PIPE, stdout=PIPE)
    stack.enter_context(keeper)
    if not keeper.stdout.readline():
        raise RuntimeError("could not make a namespace, which needs root")
    stack.callback(_empty, keeper.pid)
    return keeper.pid


def _empty(keeper):
    """End all that runs in a namespace of ours, since daemons leave their parents."""

    def namespace(pid):
        with suppress(OSError):
            return os.readlink(f"/proc/{pid}/ns/net")

    if ours := namespace(keeper):
        _kill([process for process in psutil.process_iter() if namespace(process.pid) == ours])


def end(process):
    """Kill a `Popen` and its descendants."""
    if process.poll() is None:
        parent = psutil.Process(process.pid)
        _kill([parent, *parent.children(recursive=True)])


def _kill(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    assert eventually(lambda: not any(is_running(process.pid) for process in processes))


def _serve(net, host, *command, **settings):
    """Start a Python module that finds what this process finds, with its log in `net.folder`."""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | settings
    with (net.folder / f"{host.name}.log").open("a") as log:
        return host.start(sys.executable, "-m", *command, env=env, stdout=log, stderr=log)


def _await(net, servers, condition):
    def have_failed():
        return any(server.poll() is not None for server in servers)

    if not eventually(lambda: have_failed() or condition(), 200) or have_failed():
        logs = "\n".join(path.read_text() for path in sorted(net.folder.glob("*.log")))
        raise RuntimeError(f"the cluster did not start:\n{logs}")


def start_dask_worker(net, host, scheduler, threads=1):
    """It is named as its host is, and has no nanny: the `Popen` is the worker itself."""
    where = [f"--host={host.address}", f"--dashboard-address={host.address}:0", "--no-dashboard"]
    flags = [f"--nthreads={threads}", f"--name={host.name}", "--no-nanny", "--memory-limit=0"]
    flags.append(f"--local-directory={net.folder / f'dask-{host.name}'}")
    return _serve(net, host, "distributed.cli.dask_worker", scheduler, *where, *flags)


@contextmanager
def dask_on(net, threads=1, hosts=None):
    """A client of a scheduler here, with a worker on each of `hosts`, by default all."""
    from distributed import Client, LocalCluster

    quiet = {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with ExitStack() as stack:
        cluster = LocalCluster(n_workers=0, host=net.here.address, scheduler_port=0, **quiet)
        address = stack.enter_context(cluster).scheduler_address
        client = stack.enter_context(Client(address, direct_to_workers=True, set_as_default=False))
        hosts = net.hosts if hosts is None else hosts
        workers = [start_dask_worker(net, host, address, threads) for host in hosts]
        for worker in workers:
            stack.callback(end, worker)
        _await(net, workers, lambda: len(client.nthreads()) == len(workers))
        yield client


def start_ray_node(net, host, cpus, *flags):
    """Within `ray_on`, a node that joins its cluster. `end` it to lose the node."""
    flags = flags or [f"--address={os.environ['RAY_ADDRESS']}"]
    own = [f"--node-ip-address={host.address}", f"--num-cpus={cpus}", "--block"]
    own += [f"--object-store-memory={2**28}", f"--temp-dir={net.folder / f'ray-{host.name}'}"]
    # With this file in its home, Ray does not ask which cloud it is in.
    (net.folder / "ray_bootstrap_config.yaml").write_text("{}")
    return _serve(net, host, "ray.scripts.scripts", "start", *own, *flags, HOME=str(net.folder))


@contextmanager
def ray_on(net, cpus=1, hosts=None, head=None):
    """The address of a head, by default here, with a node on each of `hosts`. Here has no CPUs.

    Meanwhile `RAY_ADDRESS` holds it, so `backend="ray"` finds the cluster. Call `ray.shutdown()`
    before the end, if you called `ray.init()`.
    """
    head = head or net.here
    address = f"{head.address}:6379"
    token = Path(os.getenv("RAY_AUTH_TOKEN_PATH", Path.home() / ".ray" / "auth_token"))
    if not token.exists():
        token.parent.mkdir(mode=0o700, exist_ok=True)
        token.touch(0o600)
        token.write_text(os.urandom(32).hex())
    settings = {
        "RAY_ADDRESS": address,
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(token),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",  # At 0, no other node may join.
        "RAY_worker_niceness": "0",
    }

    def have_started(hosts):
        logs = (net.folder / f"{host.name}.log" for host in hosts)
        return all("Ray runtime started" in log.read_text() for log in logs)

    with mock.patch.dict(os.environ, settings), ExitStack() as stack:

        def start(hosts, *arguments):
            for host in hosts:
                (net.folder / f"{host.name}.log").unlink(missing_ok=True)
            nodes = [start_ray_node(net, host, *arguments) for host in hosts]
            for node in nodes:
                stack.callback(end, node)
            _await(net, nodes, lambda: have_started(hosts))

        start([head], 0, "--head", "--port=6379", "--include-dashboard=false")
        if head is not net.here:
            start([net.here], 0)
        start(net.hosts if hosts is None else hosts, cpus)
        yield address


def in_own_namespace(test):
    """Runs a test in a pytest process of its own, in a namespace with only loopback.

    Its fixtures are set up in both processes, so keep costly ones in its body.
    """
    if os.getenv(_INSIDE):
        return test

    @functools.wraps(test)
    def outside(request, **_):
        if not all(map(shutil.which, _TOOLS)) or subprocess.call(["unshare", "--net", "true"]):
            pytest.skip(f"needs root, and {', '.join(_TOOLS)}")
        command = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
        command += [sys.executable, "-m", "pytest", "-q", "-pno:cacheprovider", request.node.nodeid]
        with tempfile.TemporaryDirectory() as home:
            Path(home, "ray_bootstrap_config.yaml").write_text("{}")
            env = {name: v for name, v in os.environ.items() if not name.startswith("PYTEST_")}
            env |= {_INSIDE: "1", "HOME": home}
            with subprocess.Popen(command, env=env, cwd=request.config.rootpath) as inside:
                try:
                    assert inside.wait() == 0, "it failed in its namespace: see the output"
                finally:
                    end(inside)

    names = dict.fromkeys(["request", *inspect.signature(test).parameters])
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    outside.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])
    return pytest.mark.slow(outside)
