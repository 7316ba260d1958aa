"""`--cluster slurm` on a real SLURM of one node, inside a network namespace of its own.

    apt-get install slurmctld slurmd slurm-client iproute2
    python benchmarks/slurm.py [batch] [scan] [interrupt] [time-limit]

It runs as root, needs the extra `jobqueue`, and exits 1 at the first thing that does not hold.
"""

import argparse
import os
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import psutil
import tifffile
from sites import enter_namespaces, require, shell, wait_for, write_psf, write_soft_scan
from unsmear.pipeline import open_store, restore, verify

ADDRESS, INTERFACE = "10.77.0.1", "site0"
CONFIGURATION = """\
ClusterName=trial
SlurmctldHost={host}({address})
AuthType=auth/none
CredType=cred/none
SlurmUser=root
SlurmdUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
KillWait=5
NodeName={host} NodeAddr={address} CPUs=2 RealMemory={megabytes}
PartitionName=all Nodes=ALL Default=YES State=UP
"""
QUEUED = "--psf", "psf.tif", "--cluster", "slurm"


def start_slurm(folder: Path) -> None:
    # SLURM resolves no address on a host that has only a loopback.
    shell(f"ip link add {INTERFACE} type veth peer name site1")
    shell(f"ip address add {ADDRESS}/24 dev {INTERFACE}")
    for name in (INTERFACE, "site1"):
        shell(f"ip link set {name} up")
    for name in ("state", "spool"):
        (folder / name).mkdir()
    host, megabytes = socket.gethostname().partition(".")[0], psutil.virtual_memory().total >> 21
    text = CONFIGURATION.format(host=host, address=ADDRESS, folder=folder, megabytes=megabytes)
    (folder / "slurm.conf").write_text(text)
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    os.environ["DASK_JOBQUEUE__SLURM__INTERFACE"] = INTERFACE
    for daemon in ("slurmctld", "slurmd"):
        subprocess.Popen([daemon, "-D"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_for("an idle node", lambda: "idle" in subprocess.getoutput("sinfo --noheader"), 90)
    print(shell("sinfo --version"), end="", flush=True)


def jobs(states: str = "pending,running") -> list[str]:
    return shell(f"squeue --noheader --format=%i --states={states}").split()


def unsmear(*words: object, **variables: str) -> subprocess.Popen:
    return subprocess.Popen(["unsmear", *map(str, words)], env=os.environ | variables)


def ends_with(status: int, run: subprocess.Popen) -> None:
    require(f"the run exits {run.wait(1200)}, and should exit {status}", run.returncode == status)
    require("it leaves no job waiting or running", not jobs())


def start_scan(name: str, side: int, workers: int, **variables: str) -> subprocess.Popen:
    write_soft_scan(Path(f"{name}.tif"), side)
    words = f"{name}.tif", "-o", f"{name}.zarr", "--tile", 256, "--workers", workers, *QUEUED
    return unsmear("restore", *words, **variables)


def tiles_of(name: str) -> int:
    return len(list(Path(f"{name}.zarr").glob("image/c/0/*/[0-9]*")))


def batch() -> None:
    for number in range(6):
        write_soft_scan(Path(f"jobs/{number}.tif"), 256, number)
    ends_with(0, unsmear("batch", "jobs", "-o", "restored", "--workers", 2, *QUEUED))
    local = (restore(f"jobs/{n}.tif", psf="psf.tif")["image"][0] for n in range(6))
    same = (np.array_equal(tifffile.imread(f"restored/{n}.tif"), x) for n, x in enumerate(local))
    require("all 6 results equal a local run's", all(same))


def scan() -> None:
    run = start_scan("scan", 2048, workers=2)
    wait_for("half of the 64 tiles", lambda: tiles_of("scan") >= 32)
    shell(f"scancel {(cancelled := jobs('running')[0])}")
    require(f"job {cancelled} is cancelled at {tiles_of('scan')} tiles", tiles_of("scan") < 64)
    ends_with(0, run)
    local = restore("scan.tif", psf="psf.tif", tile=256)["image"]
    require("the store is sound", verify("scan.zarr")["sound"])
    require("it equals a local run's", np.array_equal(open_store("scan.zarr")["image"], local))


def interrupt() -> None:
    run = start_scan("stopped", 2048, workers=3)
    wait_for("a first tile", lambda: tiles_of("stopped"))
    require("at Ctrl-C, jobs run and one waits", jobs("running") and jobs("pending"))
    run.send_signal(signal.SIGINT)
    ends_with(130, run)


def time_limit() -> None:
    """The only job is suspended, so that it reaches its limit however fast the machine is."""
    run = start_scan("limited", 1536, workers=1, DASK_JOBQUEUE__SLURM__WALLTIME="00:01:00")
    wait_for("a first tile", lambda: tiles_of("limited"))
    (first,) = jobs("running")
    for process in psutil.Process().children(recursive=True):
        if process.status() != "zombie" and process.environ().get("SLURM_JOB_ID") == first:
            process.suspend()
    wait_for("the time limit", lambda: first in jobs("timeout"))
    require(f"job {first} timed out at {tiles_of('limited')} of 36 tiles", tiles_of("limited") < 36)
    ends_with(0, run)
    require("the store is sound", verify("limited.zarr")["sound"])


def main() -> None:
    trials = {"batch": batch, "scan": scan, "interrupt": interrupt, "time-limit": time_limit}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trials", nargs="*", help=f"of {', '.join(trials)}; default: all")
    chosen = parser.parse_args().trials or list(trials)
    if unknown := set(chosen) - set(trials):
        parser.error(f"there is no trial {unknown.pop()}")
    enter_namespaces()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has it ignored
    with tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True) as folder:
        os.chdir(folder)
        start_slurm(Path(folder))
        write_psf(Path("psf.tif"))
        for name in chosen:
            print(f"\n== {name}", flush=True)
            trials[name]()


if __name__ == "__main__":
    main()
