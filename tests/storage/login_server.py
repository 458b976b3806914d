"""Serves the working folder on two loopback ports, and logs each request's port and login.

The first part of a path is the rule. `bearer` and `basic` need that login, and `open` needs none.
`away` redirects to the second port, and `page` answers with a login form. `public` and `payer` are
S3 buckets, for requests that are unsigned or that agree to pay. `signed` needs the very bytes of
SIGNATURE, and `link` redirects there. `earthdata` needs a cookie, which it gives after a detour to
a login at another host. `busy` answers the first three requests for each file with 503.
"""

import base64
import re
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote

BASIC = "Basic " + base64.b64encode(b"me:dummy-password").decode()
SIGNATURE = "?type=application%2Foctet-stream&policy=a%7Eb%3a&signature=c%2Bd%2F"
# Since 8.20, libcurl puts the escapes of a redirect in capitals. GDAL fetches GeoTIFFs with it.
IN_CAPITALS = SIGNATURE.replace("%3a", "%3A")
requests = Counter()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        rule, _, name = self.path.partition("?")[0].lstrip("/").partition("/")
        port = self.server.server_port
        login = self.headers["Authorization"]
        with open("logins.log", "a") as log:
            print(self.server.server_port, login, file=log)
        allowed = {
            "bearer": login == "Bearer dummy-token",
            "basic": login == BASIC,
            "authorize": login == BASIC,
            "signed": self.path.endswith(SIGNATURE),
            "capitals": self.path.endswith(IN_CAPITALS),
            "public": login is None,
            "payer": self.headers["x-amz-request-payer"] == "requester",
        }
        if not allowed.get(rule, True):
            status = 401 if rule in ("bearer", "basic", "authorize") else 403
            return self.answer(status, **{"WWW-Authenticate": 'Basic realm="data"'})
        requests[self.path] += 1
        if rule == "busy" and requests[self.path] <= 3 and Path(name).is_file():
            return self.answer(503)
        if rule == "link" and name.endswith(".tif"):
            return self.answer(302, Location=f"/capitals/{name}{IN_CAPITALS}")
        if rule == "link":
            return self.answer(302, Location=f"/signed/{name}{SIGNATURE}")
        if rule == "earthdata" and "session=open" not in self.headers.get("Cookie", ""):
            return self.answer(302, Location=f"http://localhost:{port}/authorize/{name}")
        if rule == "authorize":
            return self.answer(302, Location=f"http://127.0.0.1:{port}/welcome/{name}")
        if rule == "welcome":
            cookie = {"Set-Cookie": "session=open; Path=/"}
            return self.answer(302, Location=f"/earthdata/{name}", **cookie)
        name = unquote(name)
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
