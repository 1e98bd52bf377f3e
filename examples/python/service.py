#!/usr/bin/env python3
"""Handles a command and receives events for the bank example, with the standard library alone.

    export BANK_ADMIN_KEY=choose-one
    cargo run -p bank --features http -- serve
    python3 examples/python/service.py [GATEWAY [PORT]]
"""

import json
import os
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.request import ProxyHandler, Request, build_opener

GATEWAY = sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8080"
PORT = int(sys.argv[2]) if len(sys.argv) > 2 else 8090


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        payload = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        reply = b""
        if self.path == "/commands":
            reply = json.dumps({"fee": max(1, payload["amount"] // 100)}).encode()
        else:
            print(self.headers["AxonIQ-EventName"], payload["amount"], flush=True)
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)


def register(kind, names):
    """A fixed id makes this safe to repeat at each start."""
    url = f"{GATEWAY}/v1/contexts/default/handlers/{kind}/fees"
    body = json.dumps({"names": names, "endpoint": f"http://127.0.0.1:{PORT}/{kind}"})
    headers = {"Content-Type": "application/json", "X-API-KEY": os.environ["BANK_ADMIN_KEY"]}
    build_opener(ProxyHandler({})).open(Request(url, body.encode(), headers, method="PUT")).close()


server = ThreadingHTTPServer(("127.0.0.1", PORT), Handler)
register("commands", ["QuoteFee"])
register("events", ["FundsAdded"])
print("Registered", flush=True)
server.serve_forever()
