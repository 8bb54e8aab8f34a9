"""The files in cluster/, under a real Slurm of one node or two, and a real Ray head.

Only the Dask script, also as the guide submits it, runs unless SPRING_DIST_SLOW_TESTS is set.
"""

import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
from faults import eventually, is_running
from hosts import in_own_namespace, network, on_request
from manual import GUIDES, examples, run_python

from spring_dist import NMF, ConsensusNMF, load_model

CLUSTER = Path(__file__).parents[2] / "cluster"
FLAGS = ["--rank", "4", "--out", "the $results"]

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}({address})
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
SlurmdParameters=config_overrides
{nodes}
PartitionName=p Nodes=ALL Default=YES State=UP
"""

CONNECTED_ALREADY = """
import pytest, rayfrom manual import GUIDES, examples, run_python

from spring_dist import NMF

ray.init("ray://127.0.0.1:8266")
NMF(4, backend="ray://127.0.0.1:8266").fit("data.npy")
with pytest.raises(RuntimeError, match="already connected to Ray .ray://127.0.0.1:8266"):
    NMF(4, backend="ray://127.0.0.1:8267").fit("data.npy")
"""


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


@contextmanager
def daemon(*command):
    with subprocess.Popen(command) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.fixture
def folder(tmp_path, planted, monkeypatch):
    """The working folder, with data in it. As a home, it keeps Ray from looking outside."""
    np.save(tmp_path / "data.npy", planted())
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    for name in [name for name in os.environ if name.startswith(("RAY_AUTH", "RAY_ADDRESS"))]:
        monkeypatch.delenv(name)
    yield tmp_path
    for log in tmp_path.glob("slurm-*.out"):
        print(log.read_text())


@pytest.fixture
def isolated():
    if any(not name.startswith("lo") and s.isup for name, s in psutil.net_if_stats().items()):
        pytest.skip("its servers listen on all addresses: needs a network namespace of its own")


@pytest.fixture
def has_slurm():
    if not (all(map(shutil.which, ["slurmctld", "slurmd", "munged"])) and os.geteuid() == 0):
        pytest.skip("needs Slurm, munge and root")


@contextmanager
def running_slurm(own, address, nodes, cpus):
    """With its files in `own`. `nodes` has the name, address and way to start a process of each."""
    own.chmod(0o755)
    host = socket.gethostname().partition(".")[0]
    lines = (f"NodeName={n} NodeAddr={at} CPUs={cpus} RealMemory=16000" for n, at, _ in nodes)
    text = CONFIGURATION.format(host=host, address=address, folder=own, nodes="\n".join(lines))
    (own / "slurm.conf").write_text(text)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(os.environ, SLURM_CONF=str(own / "slurm.conf")))
        run("mungekey", f"--keyfile={own}/munge.key")
        files = [f"--{kind}-file={own}/munge.{kind}" for kind in ("key", "pid", "seed")]
        stack.enter_context(daemon("munged", "-F", f"--socket={own}/munge.socket", *files))
        assert eventually((own / "munge.socket").exists)
        stack.enter_context(daemon("slurmctld", "-D", "-c"))
        for name, _, start in nodes:
            stack.enter_context(start("slurmd", "-D", "-N", name))
        assert eventually(lambda: run("sinfo", "--noheader", "--format=%T") == "idle")
        try:
            yield
        finally:
            run("scancel", "--partition=p")
            eventually(lambda: not run("squeue", "--noheader"))


@pytest.fixture
def slurm(isolated, has_slurm, folder):
    node = socket.gethostname().partition(".")[0], "127.0.0.1", daemon
    with tempfile.TemporaryDirectory() as own, running_slurm(Path(own), "127.0.0.1", [node], 4):
        yield


@contextmanager
def two_nodes(folder):
    """Of two CPUs and a /tmp each, with a millisecond between them."""
    with network(2, delay=1) as net:
        for host in net.hosts:
            host.hide_tmp(but=[folder, net.folder, CLUSTER.parent, Path(sys.prefix)])
        nodes = [
            (host.name, host.address, lambda *words, on=host: nullcontext(on.start(*words)))
            for host in net.hosts
        ]
        with running_slurm(net.folder, net.here.address, nodes, 2):
            yield net


def submit(script, *arguments, command="nmf"):
    sizes = ["--ntasks=2"] if "dask" in script else ["--nodes=1", "--cpus-per-task=2"]
    return run("sbatch", "--parsable", *sizes, CLUSTER / script, command, "data.npy", *arguments)


def state(job):
    return run("squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={job}")


def wait_for_end(job):
    assert eventually(lambda: state(job) in ("COMPLETED", "FAILED"), 200)
    return state(job)


def processes_of(job):
    found = psutil.process_iter(["environ"])
    mine = {"SLURM_JOB_ID": job, "SLURM_CONF": os.environ["SLURM_CONF"]}.items()
    return [process for process in found if mine <= (process.info["environ"] or {}).items()]


def assert_is_the_fit(out, folder, n_workers, n_shards=2, **settings):
    record = json.loads((out / "result.json").read_text())
    assert (len(record["workers"]), record["n_shards"]) == (n_workers, n_shards)
    expected = NMF(4, n_shards=n_shards, random_state=0, **settings)
    codes = expected.fit_transform(np.load(folder / "data.npy"))
    np.testing.assert_allclose(np.load(out / "codes.npy"), codes)
    return record


@pytest.mark.slurm
@pytest.mark.lengthy
def test_the_job_of_the_guide(slurm, folder):
    run_python(GUIDES / "cluster.md", slice(1))
    shutil.copy(CLUSTER / "slurm-dask.sh", folder)
    (command,) = examples(GUIDES / "cluster.md", "bash")
    assert wait_for_end(run(*shlex.split(command)).split()[-1]) == "COMPLETED"
    record = json.loads((folder / "results" / "result.json").read_text())
    assert (record["status"], len(record["workers"])) == ("converged", 2)


@pytest.mark.slurm
@pytest.mark.timeout(480)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "script",
    [
        pytest.param("slurm-dask.sh", marks=pytest.mark.lengthy),
        pytest.param("slurm-processes.sh", marks=on_request),
        pytest.param("slurm-ray.sh", marks=[on_request, pytest.mark.ray]),
    ],
)
def test_a_job_is_signalled_requeued_and_resumed(script, slurm, folder):
    settings = {"method": "sgd", "batch_size": 100, "tol": 0, "max_iter": 150}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    job = submit(script, *FLAGS, *flags, "--verbose")
    log, manifest = folder / f"slurm-{job}.out", folder / f"checkpoint-{job}" / "checkpoint.json"
    assert eventually(lambda: (manifest.parent / "lock").exists() or state(job) == "FAILED", 200)

    # The fit is held while Slurm signals the script, so that it cannot end first.
    started = processes_of(job)
    (fit,) = (p for p in started if any(word.endswith("/spring-dist") for word in p.cmdline()[:2]))
    fit.suspend()
    run("scancel", "--batch", "--signal=USR1", job)
    assert eventually(lambda: "ShdPnd:\t0000000000000000" not in status_of(fit))
    fit.resume()
    assert eventually(lambda: state(job) == "PENDING")
    saved = json.loads(manifest.read_text())["state"]["clock"]
    assert saved["round"] > 0 and saved["epochs"] < 150
    assert eventually(lambda: not any(is_running(process.pid) for process in started))

    time.sleep(2)  # Slurm refuses a launch in the second in which it ended the last one.
    run("scontrol", "update", f"jobid={job}", "StartTime=now")
    assert wait_for_end(job) == "COMPLETED"
    n_workers = 1 if "ray" in script else 2
    record = assert_is_the_fit(folder / "the $results", folder, n_workers, **settings)
    assert log.read_text().count("Run the same command again to resume") == 1
    assert json.loads(manifest.read_text())["number"] >= 2
    assert all(w["name"].startswith("tls://") for w in record["workers"]) == ("dask" in script)
    assert not [*folder.glob(".dask-*"), *folder.glob(".ray-*"), *processes_of(job)]


@pytest.mark.slurm
def test_a_consensus_as_a_job(slurm, folder):
    flags = "--ranks=4", "--n-init=6", "--out=out"
    assert wait_for_end(submit("slurm-processes.sh", *flags, command="consensus")) == "COMPLETED"
    expected = ConsensusNMF(4, n_init=6, random_state=0).fit(np.load(folder / "data.npy"))
    np.testing.assert_allclose(np.load(folder / "out" / "components.npy"), expected.components_)


@pytest.mark.slurm
def test_only_the_signalled_task_of_an_array_is_requeued(slurm, folder, monkeypatch):
    fit = "trap 'exit 75' USR1; touch began-$SLURM_ARRAY_TASK_ID; while sleep 0.1; do :; done"
    (folder / "spring-dist").write_text(f"#!/bin/sh\n{fit}\n")
    (folder / "spring-dist").chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    sizes = "--array=0-1", "--cpus-per-task=1"
    job = run("sbatch", "--parsable", *sizes, CLUSTER / "slurm-processes.sh", "nmf")
    assert eventually(lambda: len([*folder.glob("began-*")]) == 2)
    run("scancel", "--batch", "--signal=USR1", f"{job}_1")  # The last has the array's own id.
    assert eventually(lambda: state(f"{job}_1") == "PENDING")
    assert state(f"{job}_0") == "RUNNING"


def status_of(process):
    return Path(f"/proc/{process.pid}/status").read_text()


@on_request
@pytest.mark.slurm
def test_a_failed_fit_fails_the_job(slurm, folder):
    job = submit("slurm-dask.sh", "--rank", "0", "--out", "results")
    assert wait_for_end(job) == "FAILED"
    assert not [*folder.glob(".dask-*"), *processes_of(job)]


@on_request
@pytest.mark.slurm
@pytest.mark.parametrize(
    "script", ["slurm-dask.sh", pytest.param("slurm-ray.sh", marks=pytest.mark.ray)]
)
@in_own_namespace
def test_a_job_spans_two_nodes(script, has_slurm, folder, monkeypatch):
    monkeypatch.delenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")
    with two_nodes(folder) as net:
        sizes = ["--nodes=2", "--ntasks=2", "--cpus-per-task=2"]
        job = run("sbatch", "--parsable", *sizes, CLUSTER / script, "nmf", "data.npy", *FLAGS)
        assert wait_for_end(job) == "COMPLETED"
        assert eventually(lambda: not processes_of(job))
        assert not any(host.run("find", "/tmp", "-path", "/tmp/ray*") for host in net.hosts)
    record = assert_is_the_fit(folder / "the $results", folder, n_workers=2, n_shards=4)
    if "dask" in script:
        addresses = {worker["name"].rpartition(":")[0] for worker in record["workers"]}
        assert addresses == {f"tls://{host.address}" for host in net.hosts}
    assert not [*folder.glob(".dask-*"), *folder.glob(".ray-*")]


@on_request
@pytest.mark.slurm
@in_own_namespace
def test_dask_jobqueue(has_slurm, folder):
    sizes = ["--jobs=2", "--cores=2", "--memory=2GB", "--interface=wire"]
    with two_nodes(folder):
        run(sys.executable, CLUSTER / "jobqueue.py", "data.npy", "results", "--rank=4", *sizes)
        assert eventually(lambda: not run("squeue", "--noheader"))
    data, model = np.load("data.npy"), load_model("results/model.npz")
    error = np.linalg.norm(data - np.load("results/codes.npy") @ model.components_)
    assert error < 1.05 * NMF(4, random_state=0).fit(data).reconstruction_err_


@on_request
def test_the_pbs_script_with_a_stand_in_for_qsub(folder, monkeypatch):
    (folder / "qsub").write_text('#!/bin/sh\necho "$RESUBMISSIONS $*" > submitted\n')
    (folder / "qstat").write_text("#!/bin/sh\n")
    for name in ("qsub", "qstat"):
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    given = {"DATA": "data.npy", "RANK": "4", "OUT": "results", "NCPUS": "2", "PBS_JOBID": "7"}
    for name, value in (given | {"PBS_O_WORKDIR": str(folder)}).items():
        monkeypatch.setenv(name, value)
    with subprocess.Popen([CLUSTER / "pbs.sh"]) as job:
        assert eventually(lambda: list(folder.glob(".spring-dist-*")))
        (timer,) = psutil.Process(job.pid).children()
        timer.send_signal(14)  # SIGALRM: its time is up.
    assert job.returncode == 75
    assert (folder / "submitted").read_text().startswith("1 -v DATA,RANK,OUT,")
    run(CLUSTER / "pbs.sh")
    assert_is_the_fit(folder / "results", folder, n_workers=2)


@on_request
@pytest.mark.ray
def test_each_way_to_a_running_ray(isolated, folder, monkeypatch):
    pytest.importorskip("ray")
    monkeypatch.setenv("RAY_AUTH_MODE", "token")
    run("ray", "get-auth-token", "--generate")
    with tempfile.TemporaryDirectory(dir="/tmp") as root:
        monkeypatch.setenv("RAY_TMPDIR", root)
        where = ["--node-ip-address=127.0.0.1", "--dashboard-host=127.0.0.1", "--port=0"]
        where += ["--dashboard-port=8265", "--ray-client-server-port=8266"]
        with daemon("ray", "start", "--head", "--block", "--num-cpus=2", *where):
            assert eventually(Path(root, "ray", "ray_current_cluster").exists, 120)
            fit = ["nmf", folder / "data.npy", "--rank=4", "--out"]
            run(CLUSTER / "ray-job.sh", "http://127.0.0.1:8265", *fit, folder / "the $job")
            run("spring-dist", *fit, "by client", "--backend=ray://127.0.0.1:8266")
            run(sys.executable, "-c", CONNECTED_ALREADY)
            run("spring-dist", *fit, "by its file", "--backend=ray")
            assert len(list(Path(root).glob("ray/session_2*"))) == 1, "another Ray was started"
    for out in ("the $job", "by client", "by its file"):
        assert_is_the_fit(folder / out, folder, n_workers=1)
