"""A client, a scheduler and three workers as separate hosts that share only an object store.

    python benchmarks/hosts.py [--side 2048]

Each host is a network namespace on a bridge, with a working folder that no other sees. One worker
is cut off during a scan. It runs as root, needs iproute2 and the extra `test`, and exits 1 at the
first thing that does not hold.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import s3fs
from distributed import Client
from sites import enter_namespaces, require, shell, wait_for, write_psf, write_soft_scan
from unsmear.pipeline import open_store, restore, verify

WORKERS = "worker1", "worker2", "worker3"
HOSTS = {name: f"10.78.0.{n}" for n, name in enumerate(("store", "head", "client", *WORKERS), 2)}
SCHEDULER = f"tcp://{HOSTS['head']}:8786"
ENVIRONMENT = {
    "AWS_ENDPOINT_URL": f"http://{HOSTS['store']}:9000",
    "AWS_ACCESS_KEY_ID": "made-up",
    "AWS_SECRET_ACCESS_KEY": "made-up",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}
TILES_ACROSS = 8


def make_hosts() -> None:
    shell("mount -t tmpfs tmpfs /run")  # where `ip` keeps the namespaces' names
    shell("ip link add bridge0 type bridge")
    shell("ip address add 10.78.0.1/24 dev bridge0")
    shell("ip link set bridge0 up")
    for name, address in HOSTS.items():
        shell(f"ip netns add {name}")
        shell(f"ip link add {name} type veth peer name eth0 netns {name}")
        shell(f"ip link set {name} master bridge0 up")
        for command in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
            shell(f"ip -n {name} {command}")


def on(host: str, *words: object, quiet: bool = True) -> subprocess.Popen:
    """Start a command on a host, in an empty file system that hides this script's files."""
    private = 'mount -t tmpfs tmpfs "$0" && cd "$0" && TMPDIR="$0" exec "$@"'
    command = "ip", "netns", "exec", host, "sh", "-c", private, Path.cwd(), *words
    output = subprocess.DEVNULL if quiet else None
    return subprocess.Popen(list(map(str, command)), stdout=output, stderr=output)


def listens(host: str, port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOSTS[host], port)) == 0


def start_cluster() -> None:
    on("store", sys.executable, "-m", "moto.server", "-H", HOSTS["store"], "-p", 9000)
    local = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    on("head", "dask", "scheduler", "--host", HOSTS["head"], *local)
    wait_for("the servers", lambda: listens("store", 9000) and listens("head", 8786))
    for name in WORKERS:
        own = "--host", HOSTS[name], "--nthreads", 1, "--no-nanny", "--memory-limit", "3GB"
        on(name, "dask", "worker", SCHEDULER, *own, *local)
    with Client(SCHEDULER) as client:
        client.wait_for_workers(len(WORKERS), timeout=300)


def traffic(host: str) -> int:
    """The bytes that have passed its one interface, in both directions."""
    counts = json.loads(shell(f"ip -json -statistics link show {host}"))[0]["stats64"]
    return counts["rx"]["bytes"] + counts["tx"]["bytes"]


def start_scan(side: int, out: str) -> subprocess.Popen:
    words = f"s3://raw/{side}.tif", "--psf", "s3://raw/psf.tif", "--tile", side // TILES_ACROSS
    return on(
        "client", "unsmear", "restore", *words, "-o", out, "--scheduler", SCHEDULER, quiet=False
    )


def measure(side: int, out: str) -> float:
    """The scheduler's traffic for a scan, less the heartbeats of an idle cluster in that time."""
    idle, _ = traffic("head"), time.sleep(10)
    idle = (traffic("head") - idle) / 10
    head, store, began = traffic("head"), traffic("store"), time.monotonic()
    require(f"a scan of {side}² ends well", start_scan(side, out).wait(1200) == 0)
    head, store, seconds = (
        traffic("head") - head,
        traffic("store") - store,
        time.monotonic() - began,
    )
    print(
        f"    {head / 1e6:.2f} MB through the scheduler in {seconds:.0f} s, of which "
        f"{idle * seconds / 1e6:.2f} MB are heartbeats; {store / 1e6:.1f} MB through the store"
    )
    return head - idle * seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=2048, help="of the larger scan")
    side = parser.parse_args().side
    enter_namespaces()
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        del os.environ[name]
    os.environ |= ENVIRONMENT
    with tempfile.TemporaryDirectory(prefix="hosts-") as folder:
        os.chdir(folder)
        make_hosts()
        start_cluster()
        s3 = s3fs.S3FileSystem(
            endpoint_url=ENVIRONMENT["AWS_ENDPOINT_URL"], use_listings_cache=False
        )
        write_psf(Path("psf.tif"))
        for each in (side // 4, side):
            write_soft_scan(Path(f"{each}.tif"), each)
        for bucket in ("raw", "done"):
            s3.mkdir(bucket)
        for file in Path().glob("*.tif"):
            s3.put_file(str(file), f"raw/{file}")

        small = measure(side // 4, "s3://done/small.zarr")
        large = measure(side, "s3://done/large.zarr")
        require(
            f"16 times the pixels take {large / small:.2f} times the traffic", large < 2 * small
        )

        run, began = start_scan(side, out := "s3://done/cut.zarr"), time.monotonic()
        wait_for("a quarter of the tiles", lambda: len(s3.find(f"{out}/image")) >= 16)
        shell(f"ip link set {WORKERS[-1]} nomaster")
        done = len(s3.find(f"{out}/image"))
        require(f"{WORKERS[-1]} is cut off at {done} of 64 tiles", done < 64)
        require("the scan ends well", run.wait(1200) == 0)
        print(f"    in {time.monotonic() - began:.0f} s")
        local = restore(f"{side}.tif", psf="psf.tif", tile=side // TILES_ACROSS)["image"]
        require("the store is sound", verify(out)["sound"])
        require("it equals a local run's", np.array_equal(open_store(out)["image"], local))


if __name__ == "__main__":
    main()
