"""What the batch scripts ask for once their time is up, with stand-ins for every program."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the scripts are for Linux")

CLUSTER = Path(__file__).parents[2] / "cluster"
RECORD = 'printf "%s\\n" "$@" > asked'


@pytest.fixture
def asked_by(tmp_path):
    def run(script, programs, **variables):
        for name, body in programs.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        env = os.environ | variables | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
        assert subprocess.run([CLUSTER / script, "nmf"], cwd=tmp_path, env=env).returncode == 75
        return (tmp_path / "asked").read_text().splitlines()

    return run


@pytest.mark.parametrize("script", ["slurm-processes.sh", "slurm-dask.sh", "slurm-ray.sh"])
@pytest.mark.parametrize(
    ("array", "expected"),
    [({}, "70"), ({"SLURM_ARRAY_JOB_ID": "70", "SLURM_ARRAY_TASK_ID": "0"}, "70_0")],
)
def test_slurm_requeues_the_job_or_its_own_task(asked_by, script, array, expected):
    programs = dict.fromkeys(["openssl", "dask", "srun", "python"], "") | {
        # The script has set its trap once it catches SIGUSR1, which is bit 0x200.
        "spring-dist": """
            trap 'exit 75' USR1
            caught() { sed -n "s/SigCgt:./0x/p" /proc/$PPID/status; }
            until [ $(($(caught) & 0x200)) != 0 ]; do :; done
            kill -USR1 $PPID
            while sleep 0.01; do :; done""",
        "scontrol": f'[ "$1" = show ] && echo NodeAddr=127.0.0.1 || {RECORD}',
        "ray": 'echo head > "$RAY_TMPDIR/ray_current_cluster"; exec sleep 60',
    }
    sizes = dict.fromkeys(["SLURM_JOB_NUM_NODES", "SLURM_NTASKS", "SLURM_CPUS_PER_TASK"], "1")
    job = {"SLURM_JOB_ID": "70", "SLURMD_NODENAME": "node"} | sizes | array
    assert asked_by(script, programs, **job) == ["requeue", expected]


QSTAT = """Job Id: 7.server
    Resource_List.ncpus = 64
    Submit_arguments = {}
    project = _pbs_project_default
"""
GIVEN = """-l select=1:ncpus=64:mem=200gb -q long -v DATA=a-l.npy,RANK=4,OUT=r -lwallt
\time=24:00:00 -W depend=afterok:6 -A lab-a -W group_list=bio cluster/pbs.sh"""
SAME = "-l select=1:ncpus=64:mem=200gb -q long -lwalltime=24:00:00 -A lab-a -W group_list=bio"


@pytest.mark.parametrize(
    ("given", "same"), [(GIVEN, SAME), ("-v RANK=4 pbs.sh", "")], ids=["flags", "none"]
)
def test_pbs_asks_for_what_it_was_given(asked_by, tmp_path, given, same):
    programs = {"spring-dist": "exit 75", "qsub": RECORD, "qstat": f"echo '{QSTAT.format(given)}'"}
    job = {"DATA": "a", "RANK": "4", "OUT": "r", "PBS_JOBID": "7", "PBS_O_WORKDIR": str(tmp_path)}
    variables = "DATA,RANK,OUT,FIT_FOR,RESUBMISSIONS"
    expected = [*same.split(), "-v", variables, os.path.realpath(CLUSTER / "pbs.sh")]
    assert asked_by("pbs.sh", programs, **job) == expected
