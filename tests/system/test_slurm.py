"""The Slurm recipes on a real Slurm of one node."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.samples import QUICK, ROOT, read, run
from tests.system.waiting import until

JOB = f"classify scene.tif --labels labels.tif --no-estimate --resume {QUICK}"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@pytest.fixture
def slurm(start, files, monkeypatch, tmp_path_factory):
    state, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().split(".")[0]
    (state / "key").write_bytes(os.urandom(128))
    (state / "key").chmod(0o600)
    (state / "slurm.conf").write_text(f"""
        ClusterName=test
        SlurmctldHost={host}(127.0.0.1)
        SlurmctldPort={free_port()}
        SlurmdPort={free_port()}
        CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
        SlurmUser=root
        AuthInfo=socket={state}/munge
        StateSaveLocation={state}
        SlurmdSpoolDir={state}/spool
        SlurmctldPidFile={state}/slurmctld.pid
        SlurmdPidFile={state}/slurmd.pid
        ProctrackType=proctrack/linuxproc
        TaskPlugin=task/none
        MpiDefault=none
        SelectType=select/cons_tres
        SelectTypeParameters=CR_CPU_Memory
        SlurmdParameters=config_overrides
        NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
        PartitionName=all Nodes=ALL Default=YES State=UP
    """)
    monkeypatch.setenv("SLURM_CONF", str(state / "slurm.conf"))
    monkeypatch.setenv("HSISCALE_INTERFACE", "lo")
    places = [f"--{name}-file={state}/{name}" for name in ("key", "pid", "seed")]
    start("/usr/sbin/munged", "--foreground", "--force", f"--socket={state}/munge", *places)
    until((state / "munge").exists)
    start("/usr/sbin/slurmctld", "-D", "-i")
    start("/usr/sbin/slurmd", "-D")
    until(lambda: output("sinfo", "-h", "-o", "%t") == "idle")
    run(JOB, "-o", "local.tif")
    yield
    output("scancel", "--partition=all")
    until(lambda: not output("squeue", "-h"))
    print(*(path.read_text() for path in Path().glob("slurm-*.out")))


def test_the_batch_script_runs_a_whole_job_in_one_allocation(slurm, start, monkeypatch):
    monkeypatch.setenv("HSISCALE_DEPLOY", str(ROOT / "deploy"))
    script = ROOT / "deploy" / "slurm" / "job.sbatch"
    start("sbatch", "--ntasks=2", "--cpus-per-task=1", script, *JOB.split(), "-o", "map.tif").wait(
        30
    )
    until(lambda: not output("squeue", "-h"), 180)
    assert "JobState=COMPLETED" in output("scontrol", "show", "job")
    assert np.array_equal(read("map.tif"), read("local.tif"))
    assert "Register worker addr: tls://127.0.0.1" in Path("slurm-1.out").read_text()
    assert not list(Path().glob(".hsiscale-*"))


def test_elastic_workers_run_a_job_and_are_cancelled_after_it(slurm, start, monkeypatch):
    monkeypatch.setenv("HSISCALE_JOBS", "2")
    monkeypatch.setenv("HSISCALE_THREADS", "1")
    client = start(
        sys.executable, ROOT / "deploy" / "slurm" / "elastic.py", *JOB.split(), "-o", "map.tif"
    )
    assert client.wait(180) == 0 and np.array_equal(read("map.tif"), read("local.tif"))
    assert until(lambda: not output("squeue", "-h"))
    assert any(
        "Registered to:" in (t := p.read_text()) and "tls://" in t
        for p in Path().glob("slurm-*.out")
    )
