"""Driving JupyterHub as a browser would: its REST API, and a kernel's websocket."""

import json
import uuid
from contextlib import closing, contextmanager
from urllib.request import ProxyHandler, Request, build_opener

import websocket

from deploy.tests.processes import PATIENCE, wait_for

ADDRESS = "127.0.0.1:8000"


def call(token, method, path, body=None):
    content = None if body is None else json.dumps(body).encode()
    request = Request(f"http://{ADDRESS}{path}", content, {"Authorization": f"token {token}"}, method=method)
    with build_opener(ProxyHandler({})).open(request, timeout=PATIENCE) as response:
        return json.loads(response.read() or "null")


@contextmanager
def kernel(token, user):
    """Starts the user's server and a kernel in it. Yields a function that runs code and returns its print."""
    account = f"/hub/api/users/{user}"

    def ready():
        server = call(token, "GET", account)["servers"].get("")
        assert server, "The user's server did not start."
        return server["ready"]

    call(token, "POST", f"{account}/server", {})
    wait_for(ready, "the user's server")
    started = call(token, "POST", f"/user/{user}/api/kernels", {"name": "python3", "path": ""})
    url = f"ws://{ADDRESS}/user/{user}/api/kernels/{started['id']}/channels"
    options = {"header": [f"Authorization: token {token}"], "http_no_proxy": ["*"], "timeout": PATIENCE}
    with closing(websocket.create_connection(url, **options)) as channel:
        yield lambda code: _execute(channel, code)
    call(token, "DELETE", f"{account}/server")


def _execute(channel, code):
    header = {"msg_id": uuid.uuid4().hex, "msg_type": "execute_request", "session": "test", "version": "5.3"}
    content = {"code": code, "silent": False, "allow_stdin": False}
    parts = {"header": header, "parent_header": {}, "metadata": {}, "content": content, "channel": "shell"}
    channel.send(json.dumps(parts))
    printed = ""
    while True:
        message = json.loads(channel.recv())
        content = message["content"]
        assert content.get("execution_state") not in ("restarting", "dead"), f"The kernel died in:\n{code}"
        if message["parent_header"].get("msg_id") != header["msg_id"]:
            continue
        assert message["msg_type"] != "error", "\n".join([code, *content["traceback"]])
        if message["msg_type"] == "stream" and content["name"] == "stdout":
            printed += content["text"]
        if content.get("execution_state") == "idle":
            return printed
