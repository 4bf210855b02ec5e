"""Stands between a client and etcd, and loses what a network may lose."""

from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread


class Relay:
    def __init__(self, stack, endpoint):
        self.writes = []  # every request that would put a key
        self.fate = lambda number: "delivered"  # of each write; or "request lost", "answer lost"
        self._target = endpoint
        relay = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                if answer := relay._pass_on(self.path, body):
                    self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + answer)

        server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        Thread(target=server.serve_forever, args=[0.02]).start()
        stack.callback(server.shutdown)
        self.endpoint = f"127.0.0.1:{server.server_port}"

    def deliver(self, path, body):
        with closing(HTTPConnection(self._target)) as connection:
            connection.request("POST", path, body)
            return connection.getresponse().read()

    def _pass_on(self, path, body):
        fate = "delivered"
        if b"request_put" in body:
            self.writes.append((path, body))
            fate = self.fate(len(self.writes))
        answer = None if fate == "request lost" else self.deliver(path, body)
        return answer if fate == "delivered" else None
