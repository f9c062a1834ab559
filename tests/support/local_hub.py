"""A stand-in for the Hugging Face hub on loopback, with one repository."""

import hashlib
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

COMMIT = "a" * 40


@contextmanager
def local_hub(repo_id, folder):
    """Serve the folder's files. Yield the hub's URL, and a list that gains each download's name."""
    files = {path.name: path.read_bytes() for path in folder.iterdir()}
    hashes = {name: hashlib.sha1(content).hexdigest() for name, content in files.items()}
    tree = [
        {"type": "file", "path": name, "size": len(content), "oid": hashes[name]}
        for name, content in files.items()
    ]
    info = {"id": repo_id, "sha": COMMIT, "siblings": [{"rfilename": name} for name in files]}
    downloads = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path = urlsplit(self.path).path
            name = path.rpartition("/")[2]
            if path.startswith(f"/api/models/{repo_id}"):
                self.answer(200, json.dumps(tree if "/tree/" in path else info).encode())
            elif path.startswith(f"/{repo_id}/resolve/") and name in files:
                if self.command == "GET":
                    downloads.append(name)
                self.answer(200, files[name], {"ETag": f'"{hashes[name]}"'})
            else:
                self.answer(404, b"", {"X-Error-Code": "EntryNotFound"})

        do_HEAD = do_GET

        def answer(self, status, body, headers=None):
            self.send_response(status)
            common = {"Content-Length": len(body), "X-Repo-Commit": COMMIT}
            for name, value in (common | (headers or {})).items():
                self.send_header(name, value)
            self.end_headers()
            if self.command == "GET":
                self.wfile.write(body)

        def log_message(self, *args):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", downloads
        server.shutdown()
