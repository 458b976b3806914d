"""One hsiscale command on workers that are Slurm jobs of their own, over TLS.

Work starts with the first worker, and workers that are pre-empted or time out are replaced. Run it
on a node that may host a long process, from a folder that all nodes share:

    python deploy/slurm/elastic.py predict scene.tif --model model.npz -o map.tif --resume
"""

import os
import shlex
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

JOBS = int(os.environ.get("HSISCALE_JOBS", "8"))  # EDIT: workers
THREADS = int(os.environ.get("HSISCALE_THREADS", "4"))  # EDIT: threads in each
QUEUE = os.environ.get("HSISCALE_QUEUE")  # EDIT: the partition
INTERFACE = os.environ.get("HSISCALE_INTERFACE")  # EDIT: the cluster's network, such as ib0
WALLTIME = "01:00:00"  # EDIT


def main() -> int:
    with tempfile.TemporaryDirectory(prefix=".hsiscale-", dir=os.getcwd()) as private:
        script = Path(__file__).parent.parent / "make-certificates.sh"
        settings = subprocess.check_output(["bash", script, private], text=True)
        os.environ.update(line.split("=", 1) for line in settings.splitlines())

        # Dask reads those variables when it is imported, and the jobs inherit them.
        from dask_jobqueue import SLURMCluster

        with SLURMCluster(
            queue=QUEUE,
            cores=THREADS,
            processes=1,
            memory=f"{2 * THREADS}GiB",
            walltime=WALLTIME,
            interface=INTERFACE,
            protocol="tls://",
            # On the worker's own node and cores, since this node may have another processor.
            job_script_prologue=[f"{shlex.quote(sys.executable)} -m hsiscale compile --quiet"],
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        ) as cluster:
            cluster.adapt(minimum_jobs=JOBS, maximum_jobs=JOBS)
            command = [sys.executable, "-m", "hsiscale", *sys.argv[1:]]
            client = subprocess.Popen([*command, "--scheduler", cluster.scheduler_address])
            signal.signal(signal.SIGTERM, lambda *_: client.terminate())
            signal.signal(signal.SIGINT, lambda *_: None)  # The client gets Ctrl-C by itself.
            return client.wait()


if __name__ == "__main__":
    sys.exit(main())
