"""moto's S3 server, behind a layer that notes requests and fails those it is told to."""

import logging
import os
import re
import threading
from contextlib import contextmanager

from moto.server import create_backend_app
from werkzeug.serving import make_server

SECRET = "dummy-secret-8f3a"
CREDENTIALS = {
    "AWS_ACCESS_KEY_ID": "dummy-key-5c1e",
    "AWS_SECRET_ACCESS_KEY": SECRET,
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    # The library's own retries would hide the faults that the product must survive.
    "AWS_MAX_ATTEMPTS": "1",
}
BUSY, BROKEN = ("503 Slow Down", "SlowDown"), ("500 Internal Server Error", "InternalError")
FORBIDDEN = "403 Forbidden", "AccessDenied"


class Server:
    def __init__(self):
        self._moto, self._lock = create_backend_app("s3"), threading.Lock()
        self.reset()

    def reset(self):
        self.requests, self._rules = [], []

    def on(self, pattern, action, times=1, is_applied=False):
        """Call `action` at requests like "PUT /bucket/key". It may return a fault to send.

        With `is_applied`, the request takes effect all the same.
        """
        self._rules.append((re.compile(pattern), action, iter(range(times)), is_applied))

    def matching(self, pattern):
        return [request for request in self.requests if re.search(pattern, request)]

    def __call__(self, environ, start_response):
        request = f"{environ['REQUEST_METHOD']} {environ['PATH_INFO']}"
        with self._lock:  # moto is not made for threads.
            for pattern, action, left, is_applied in self._rules:
                if pattern.search(request) and next(left, None) is not None and (fault := action()):
                    if is_applied:
                        self._moto(environ, lambda *_: None)
                    else:
                        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
                    start_response(fault[0], [("Content-Type", "application/xml")])
                    body = "<Error><Code>{1}</Code><Message>{0}</Message></Error>".format(*fault)
                    # An answer to HEAD has no body. A client that sees one drops the connection.
                    return [] if environ["REQUEST_METHOD"] == "HEAD" else [body.encode()]
            self.requests.append(request)
            return self._moto(environ, start_response)


class Account(Server):
    """A service with buckets of its own, which takes one key, or without one no signed request."""

    def __init__(self, name, key=None):
        super().__init__()
        self._name, self._key = name, key

    def __call__(self, environ, start_response):
        signed = re.search("Credential=([^/]*)", environ.get("HTTP_AUTHORIZATION", ""))
        if (signed and signed[1]) != self._key:
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start_response(FORBIDDEN[0], [])
            return []
        # All of moto's servers in a process share their buckets, and serve signed requests only.
        environ.setdefault("HTTP_AUTHORIZATION", "AWS4-HMAC-SHA256 Credential=any/0/us-east-1/s3/")
        for name in ("PATH_INFO", "RAW_URI", "REQUEST_URI", "HTTP_X_AMZ_COPY_SOURCE"):
            if name in environ:
                environ[name] = f"/{self._name}-{environ[name].lstrip('/')}"
        return super().__call__(environ, start_response)


@contextmanager
def serving(server=None):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = server or Server()
    http = make_server("127.0.0.1", 0, server, threaded=True)
    server.endpoint = f"http://127.0.0.1:{http.server_port}"
    thread = threading.Thread(target=http.serve_forever, args=(0.05,))
    thread.start()
    try:
        yield server
    finally:
        http.shutdown()
        thread.join()
