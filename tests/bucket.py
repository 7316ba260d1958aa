"""An S3 server on loopback (moto), in front of which requests can be counted or made to fail."""

import logging
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field

import pytest
from moto.server import create_backend_app
from werkzeug.serving import make_server

KEY, SECRET = "AKIAMADEUPFORTESTS00", "made-up-secret-of-the-tests"
FAILURE = b"<Error><Code>InternalError</Code><Message>Try again.</Message></Error>"


@dataclass
class Server:
    address: str = ""
    requests: list = field(default_factory=list)
    """The method, the path and the bytes sent back of each."""
    meddle: object = None
    """Given WSGI's description of a request, it may give a status to answer with instead."""

    def __post_init__(self):
        self.moto = create_backend_app("s3")
        self.turn = threading.Lock()  # moto's objects are not safe in threads

    def __call__(self, request, respond):
        if status := self.meddle and self.meddle(request):
            respond(f"{status} Failure", [("Content-Type", "application/xml")])
            body = FAILURE
        else:
            with self.turn:
                body = b"".join(self.moto(request, respond))
        self.requests.append((request["REQUEST_METHOD"], request["PATH_INFO"], len(body)))
        return [body]


@contextmanager
def serving():
    """The environment leads there and nowhere else, also in the processes that a test starts."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server()
    listener = make_server("127.0.0.1", 0, server, threaded=True)
    server.address = f"http://127.0.0.1:{listener.server_port}"
    threading.Thread(target=listener.serve_forever, daemon=True).start()
    variables = {
        "AWS_ENDPOINT_URL": server.address,
        "AWS_ENDPOINT_URL_S3": server.address,
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": "",
        "AWS_SHARED_CREDENTIALS_FILE": "",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN"):
            patch.delenv(name, raising=False)
        patch.setattr("fsspec.config.conf", {})
        try:
            yield server
        finally:
            listener.shutdown()
            listener.server_close()
