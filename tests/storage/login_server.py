"""Serves the working folder on two loopback ports, and logs each request's port and login.

The first part of a path is the rule. `bearer` and `basic` need that login, and `open` needs none.
`away` redirects to the second port, and `page` answers with a login form. `public` and `payer` are
S3 buckets, for requests that are unsigned or that agree to pay.
"""

import base64
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

BASIC = "Basic " + base64.b64encode(b"me:dummy-password").decode()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        rule, _, name = self.path.partition("?")[0].lstrip("/").partition("/")
        login = self.headers["Authorization"]
        with open("logins.log", "a") as log:
            print(self.server.server_port, login, file=log)
        allowed = {
            "bearer": login == "Bearer dummy-token",
            "basic": login == BASIC,
            "public": login is None,
            "payer": self.headers["x-amz-request-payer"] == "requester",
        }
        if not allowed.get(rule, True):
            return self.answer(401 if rule in ("bearer", "basic") else 403)
        if rule == "away":
            return self.answer(302, Location=f"http://127.0.0.1:{second.server_port}/open/{name}")
        if rule == "page":
            return self.answer(200, b"<!DOCTYPE html><html>Log in</html>" + b" " * 5000)
        if "list-type" in self.path:
            return self.answer(200, b"<ListBucketResult></ListBucketResult>")
        if not Path(name).is_file():
            return self.answer(404)
        content = Path(name).read_bytes()
        if match := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""):
            return self.answer(206, content[int(match[1]) : int(match[2]) + 1])
        self.answer(200, content)

    do_HEAD = do_GET

    def answer(self, status, content=b"", **headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content)

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    first = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    second = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=second.serve_forever, daemon=True).start()
    print(first.server_port, second.server_port, flush=True)
    first.serve_forever()
