"""Upload a large result to a mock S3 server on loopback, while one part in ten fails once.

It needs the extra `test`, and twice the file's size in memory for the server.
"""

import argparse
import hashlib
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from urllib.parse import parse_qs

import numpy as np
import s3fs
from unsmear.pipeline.storage.s3 import UPLOAD_PART_BYTES

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import bucket

# The last step of a run, with a run's libraries loaded.
UPLOAD = """
import sys
from pathlib import Path
import unsmear.pipeline.run.running, unsmear.stages
from unsmear.pipeline.storage import path_for, publish
publish(Path(sys.argv[1]), path_for("s3://done/result.tif"))
print(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""


def write_noise(file: Path, parts: int) -> str:
    """Write random bytes, and return the ETag that S3 gives them."""
    rng, digests = np.random.default_rng(0), b""
    with file.open("wb") as stream:
        for _ in range(parts):
            stream.write(part := rng.bytes(UPLOAD_PART_BYTES))
            digests += hashlib.md5(part).digest()
    return f'"{hashlib.md5(digests).hexdigest()}-{parts}"'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=float, default=2, help="the size of the file")
    parts = round(parser.parse_args().gib * 2**30 / UPLOAD_PART_BYTES)
    sent: Counter[int] = Counter()

    def failing(request: dict[str, str]) -> int | None:
        for number in map(int, parse_qs(request["QUERY_STRING"]).get("partNumber", [])):
            sent[number] += 1
            if number % 10 == 0 and sent[number] == 1:
                return 500
        return None

    with bucket.serving() as server, tempfile.TemporaryDirectory() as folder:
        s3 = s3fs.S3FileSystem(endpoint_url=server.address)
        s3.mkdir("done")
        tag = write_noise(file := Path(folder, "result.tif"), parts)
        server.meddle = failing
        peak = int(subprocess.check_output([sys.executable, "-c", UPLOAD, file])) * 1024
        arrived = s3.info("done/result.tif")
    print(
        f"{arrived['size'] / 1e9:.2f} GB arrived, {'' if arrived['ETag'] == tag else 'NOT '}intact"
    )
    print(f"{parts} parts took {sent.total()} requests; the peak memory was {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
