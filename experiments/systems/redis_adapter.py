#!/usr/bin/env python3
"""An adapter for Redis. One thread sends each request at once, and another reads the replies."""

import json
import os
import queue
import socket
import sys
import threading
from typing import Any

CAS = (
    "if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end "
    "redis.call('SET', KEYS[1], ARGV[2]) return 1"
)
server = socket.create_connection((sys.argv[1].strip("[]"), int(sys.argv[2])))
server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
ids: queue.SimpleQueue[int] = queue.SimpleQueue()


def answer() -> None:
    for line in (replies := server.makefile()):
        value = next(replies).strip() if line[0] == "$" and line[1] != "-" else None
        fields: dict[str, Any] = {"value": value, "swapped": line == ":1\n", "error": line.strip()}
        os.write(1, (json.dumps({"id": ids.get(), "ok": line[0] != "-", **fields}) + "\n").encode())
    os._exit(1)


threading.Thread(target=answer, daemon=True).start()
for request in map(json.loads, sys.stdin):
    ids.put(request["id"])
    if request["op"] == "cas":
        command = f'EVAL "{CAS}" 1 {request["key"]} "{request["from"] or ""}" {request["to"]}'
    elif request["op"] == "put":
        command = f"SET {request['key']} {request['value']}"
    else:
        command = f"GET {request['key']}"
    server.sendall(f"{command}\r\n".encode())
