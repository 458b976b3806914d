"""Serves the working folder on loopback, with ranges. Requests for pixels past the first block fail
`never`, `once` each, or `always`; with `whole`, ranges are ignored."""

import re
import sys
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

failed = set()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = Path(self.path.split("?")[0].lstrip("/"))
        if not path.is_file():
            return self.send_error(404)
        content = path.read_bytes()
        match = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        match = match if sys.argv[1] != "whole" else None
        first, last = (
            (int(match[1]), min(int(match[2]), len(content) - 1))
            if match
            else (0, len(content) - 1)
        )
        pixels = self.command == "GET" and (last > 60_000 or path.name == "0.1.1")
        if pixels and (
            sys.argv[1] == "always" or (sys.argv[1] == "once" and (path, last) not in failed)
        ):
            failed.add((path, last))
            return self.send_error(503)
        self.send_response(206 if match else 200)
        self.send_header("Content-Length", str(last - first + 1))
        if match:
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(content)}")
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("ETag", f'"{zlib.crc32(content)}"')
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(content[first : last + 1])

    do_HEAD = do_GET

    def log_message(self, pattern, *values):
        with open("served.log", "a") as log:
            print(pattern % values, file=log)


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    print(server.server_port, flush=True)
    server.serve_forever()
