"""A fit whose workers are Slurm jobs of their own, by dask-jobqueue (`pip install dask-jobqueue
cryptography`). Run it in a folder that all nodes share, on a machine that they can reach:

    python cluster/jobqueue.py data.npy results --rank 49 --jobs 4

Run it again to resume. For another batch system, change `SLURMCluster`.
"""

import argparse
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

from spring_dist import NMF


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("out", help="a folder, or a URL like s3://bucket/run")
    parser.add_argument("--rank", type=int, required=True)
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=16, help="of each job")
    parser.add_argument("--memory", default="64GB", help="of each job")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--interface", help="the network to use, like ib0")
    given = parser.parse_args()
    out = given.out.rstrip("/")
    if "://" not in out:
        Path(out).mkdir(parents=True, exist_ok=True)

    cluster = SLURMCluster(
        cores=given.cores,
        processes=1,  # Its threads share the job's cores.
        memory=given.memory,
        walltime=given.walltime,
        interface=given.interface,
        security=True,  # TLS with keys of its own, which reach the jobs through the folder below.
        shared_temp_directory=".",
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with cluster, Client(cluster, direct_to_workers=True) as client:
        cluster.scale(jobs=given.jobs)
        client.wait_for_workers(1)  # The others join the fit as the queue grants them.
        model = NMF(given.rank, backend=client, checkpoint=f"{out}/checkpoint", verbose=1)
        model.fit_transform(given.data, out=f"{out}/codes.npy")
    model.save(f"{out}/model.npz")


if __name__ == "__main__":
    main()
