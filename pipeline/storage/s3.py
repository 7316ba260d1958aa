"""The writes to S3 that s3fs cannot make: conditional, in flat memory, and retried by part."""

import errno
import mimetypes
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .retries import RequestError
from .streams import open_ranges

if TYPE_CHECKING:
    from .url import Guard, Url

UPLOAD_PART_BYTES = 16 * 2**20
COPY_PART_BYTES = 512 * 2**20
MAX_PARTS = 10_000
"""S3's limit. An object too large for it gets larger parts."""
_PARTS_AT_ONCE = 4
_KEYS_PER_DELETE = 1000
_CONDITIONAL_TRIES = 4


def upload(file: Path, target: "Url", guard: "Guard | None" = None) -> None:
    """Stream a local file to `target`. Whatever is written there after `guard` passed is kept."""

    def send(operation: str, span: range, **arguments: Any) -> Any:
        def request(system: Any, path: str) -> Any:
            with open_ranges(file.name, len(span), partial(_read, file, span.start)) as body:
                return system.call_s3(operation, **_address(system, path), Body=body, **arguments)

        return target.request(request)

    def send_part(span: range, **part: Any) -> str:
        return str(send("upload_part", span, **part)["ETag"])

    spans = split(file.stat().st_size, UPLOAD_PART_BYTES)
    if len(spans) > 1:
        _write_in_parts(target, spans, send_part, guard)
    else:
        _commit(target, partial(send, "put_object", spans[0], **_content_type(target)), guard)


def copy(source: "Url", target: "Url") -> None:
    """Copy an object on the server. The copy appears whole or not at all."""

    def copy_part(span: range, **part: Any) -> str:
        part["CopySourceRange"] = f"bytes={span.start}-{span.stop - 1}"
        answer = _call(target, "upload_part_copy", CopySource=origin, **part)
        return str(answer["CopyPartResult"]["ETag"])

    origin = source.request(_address)
    spans = split(source.stat().st_size, COPY_PART_BYTES)
    if len(spans) > 1:
        _write_in_parts(target, spans, copy_part)
    else:
        _call(target, "copy_object", CopySource=origin)


def delete_all(folder: "Url", names: Sequence[str]) -> None:
    """Delete files below `folder` in bulk. S3 answers 200 even if some fail, and lists those."""
    bucket, _, prefix = folder.path.partition("/")

    def request(some: Sequence[str], system: Any, _: str) -> None:
        order = {"Objects": [{"Key": f"{prefix}/{name}"} for name in some], "Quiet": True}
        if errors := system.call_s3("delete_objects", Bucket=bucket, Delete=order).get("Errors"):
            kind = PermissionError if errors[0]["Code"] == "AccessDenied" else OSError
            raise kind(f"{errors[0]['Key']} was not deleted: {errors[0]['Code']}")

    for start in range(0, len(names), _KEYS_PER_DELETE):
        folder.request(partial(request, names[start : start + _KEYS_PER_DELETE]))


def split(size: int, part_bytes: int) -> list[range]:
    """The byte ranges of an object's parts. An empty object has one."""
    step = max(part_bytes, -(-size // MAX_PARTS))
    return [range(start, min(start + step, size)) for start in range(0, max(size, 1), step)]


def _write_in_parts(
    target: "Url", spans: list[range], send_part: Callable[..., str], guard: "Guard | None" = None
) -> None:
    """A multipart upload, which is aborted if it fails. `send_part` returns a part's ETag."""
    upload_id = _call(target, "create_multipart_upload", **_content_type(target))["UploadId"]

    def send(number: int, span: range) -> dict[str, Any]:
        tag = send_part(span, PartNumber=number, UploadId=upload_id)
        return {"PartNumber": number, "ETag": tag}

    try:
        with ThreadPoolExecutor(_PARTS_AT_ONCE) as pool:  # these threads only wait
            parts = {"Parts": list(pool.map(send, range(1, len(spans) + 1), spans))}
        complete = partial(_call, target, "complete_multipart_upload", UploadId=upload_id)
        _commit(target, partial(complete, MultipartUpload=parts), guard)
    except BaseException:
        with suppress(OSError, RequestError):  # the first error says more
            _call(target, "abort_multipart_upload", UploadId=upload_id)
        raise


def _commit(target: "Url", write: Callable[..., object], guard: "Guard | None") -> None:
    """Call `write` on condition that `target` has not changed since just before `guard` passed."""
    if guard:
        condition = {"IfNoneMatch": "*"}
        for _ in range(_CONDITIONAL_TRIES):
            guard()
            try:
                write(**condition)
                return
            except (FileExistsError, FileNotFoundError):
                condition = {"IfNoneMatch": "*"}
                with suppress(FileNotFoundError):
                    condition = {"IfMatch": target.stat().version}
            except OSError as error:
                if error.errno != errno.ENOSYS:
                    raise
                break
        guard()  # some servers refuse conditions, or get them wrong, so they get a plain write
    write()


def _call(url: "Url", operation: str, **arguments: Any) -> Any:
    return url.request(
        lambda system, path: system.call_s3(operation, **_address(system, path), **arguments)
    )


def _address(system: Any, path: str) -> dict[str, str]:
    bucket, key, _ = system.split_path(path)
    return {"Bucket": bucket, "Key": key}


def _content_type(url: "Url") -> dict[str, str]:
    """The header that lets a browser show a report, and not download it."""
    return {"ContentType": mimetypes.guess_type(url.name)[0] or "application/octet-stream"}


def _read(file: Path, offset: int, start: int, stop: int) -> bytes:
    with file.open("rb") as stream:
        stream.seek(offset + start)
        return stream.read(stop - start)
