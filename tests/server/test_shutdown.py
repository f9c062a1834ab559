"""A server ends when it should, whatever its clients do."""

import http.client
import json
import signal
from contextlib import closing, contextmanager

import pytest
from server_harness import Server
from toys import toy_path

pytestmark = pytest.mark.slow


@pytest.fixture
def own_server(tmp_path):
    flags = ["--enforce-eager", "--dtype=float32", "--max-model-len=256"]
    with Server(toy_path("llada"), *flags, log=tmp_path / "server.log") as server:
        yield server


@contextmanager
def unread_stream(server):
    """A context in which a client has stopped reading a stream that no socket's buffer holds."""
    body = {
        "model": "model",
        "prompt": [9],
        "max_tokens": 1,
        "n": 64,
        "temperature": 1,
        "stream": True,
        "request_id": "a" * 2**20,  # Each chunk repeats it.
    }
    with closing(http.client.HTTPConnection(server.url.removeprefix("http://"))) as connection:
        headers = {"Content-Type": "application/json"}
        connection.request("POST", "/v1/completions", json.dumps(body), headers)
        response = connection.getresponse()
        assert response.read(6) == b"data: "
        yield


def test_sigterm_ends_a_server_whose_client_has_stopped_reading(own_server):
    with unread_stream(own_server):
        own_server.process.send_signal(signal.SIGTERM)

        assert own_server.process.wait(timeout=45) == 0


def test_a_killed_engine_ends_a_server_whose_client_has_stopped_reading(own_server):
    children = own_server.process.children(recursive=True)
    engine = next(child for child in children if "EngineCore" in " ".join(child.cmdline()))

    with unread_stream(own_server):
        engine.kill()

        own_server.process.wait(timeout=45)  # This raises an error if it is still alive.
