"""A loopback server, and what it serves in place of the registries: each has one package, `greeting`."""

import base64
import hashlib
import io
import json
import tarfile
import threading
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

GREETING = "hello from the package"


@dataclass
class Request:
    method: str
    path: str
    query: dict[str, list[str]]
    headers: Message
    body: bytes


@dataclass
class Reply:
    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)


class Mock(ThreadingHTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{self.address}"
        self.files: dict[str, Reply] = {}
        self.fallback: Callable[[Request], Reply] = lambda _: Reply(404)
        self.requests: list[Request] = []
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def serve(self, path: str, body: bytes | str, kind: str = "application/octet-stream") -> None:
        headers = {"Content-Type": kind, "Cache-Control": "max-age=86400"}
        self.files[path] = Reply(200, body.encode() if isinstance(body, str) else body, headers)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Mock

    def read_body(self) -> bytes:
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    def answer(self) -> None:
        url = urlsplit(self.path)
        request = Request(self.command, unquote(url.path), parse_qs(url.query), self.headers, self.read_body())
        self.server.requests.append(request)
        reply = self.server.files.get(request.path) or self.server.fallback(request)
        self.send_response(reply.status)
        for name, value in (reply.headers | {"Content-Length": str(len(reply.body))}).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = answer

    def log_message(self, *_: object) -> None:
        pass


def tarball(folder: str, files: dict[str, str]) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, text in files.items():
            entry = tarfile.TarInfo(f"{folder}/{name}")
            entry.size = len(text.encode())
            archive.addfile(entry, io.BytesIO(text.encode()))
    return buffer.getvalue()


def zipped(files: dict[str, str]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


@dataclass
class Package:
    # Where the mock serves its archive.
    path: str
    # Of a project that depends on it.
    files: dict[str, str]


def npm_package(mock: Mock) -> Package:
    path, manifest = "/npm/greeting-1.0.0.tgz", json.dumps({"name": "greeting", "version": "1.0.0"})
    archive = tarball("package", {"package.json": manifest, "index.js": f"module.exports = '{GREETING}'"})
    mock.serve(path, archive)
    integrity = f"sha512-{base64.b64encode(hashlib.sha512(archive).digest()).decode()}"
    project = {"name": "app", "dependencies": {"greeting": "1.0.0"}}
    locked = {"version": "1.0.0", "resolved": mock.url + path, "integrity": integrity}
    lock = {"name": "app", "lockfileVersion": 3, "packages": {"": project, "node_modules/greeting": locked}}
    return Package(path, {"package.json": json.dumps(project), "package-lock.json": json.dumps(lock)})


def python_package(mock: Mock) -> Package:
    path, info = "/wheels/greeting-1.0.0-py3-none-any.whl", "greeting-1.0.0.dist-info"
    files = {
        "greeting.py": f"print('{GREETING}')\n",
        f"{info}/METADATA": "Metadata-Version: 2.1\nName: greeting\nVersion: 1.0.0\n",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    record = "".join(f"{name},,\n" for name in [*files, f"{info}/RECORD"])
    mock.serve(path, zipped(files | {f"{info}/RECORD": record}))
    mock.serve("/simple/greeting/", f'<!DOCTYPE html><a href="{path}">{path.split("/")[-1]}</a>', "text/html")
    return Package(path, {"requirements.txt": "greeting==1.0.0\n"})


def go_module(mock: Mock) -> Package:
    def checksum(files: dict[str, str]) -> str:
        lines = [f"{hashlib.sha256(text.encode()).hexdigest()}  {name}\n" for name, text in sorted(files.items())]
        return f"h1:{base64.b64encode(hashlib.sha256(''.join(lines).encode()).digest()).decode()}"

    name = "example.com/greeting"
    base, manifest = f"/go/{name}/@v/v1.0.0", f"module {name}\n"
    files = {
        f"{name}@v1.0.0/go.mod": manifest,
        f"{name}@v1.0.0/greeting.go": f'package greeting\n\nconst Text = "{GREETING}"\n',
    }
    mock.serve(f"{base}.info", json.dumps({"Version": "v1.0.0"}))
    mock.serve(f"{base}.mod", manifest)
    mock.serve(f"{base}.zip", zipped(files))
    project = {
        "go.mod": f"module app\n\ngo 1.18\n\nrequire {name} v1.0.0\n",
        "go.sum": f"{name} v1.0.0 {checksum(files)}\n{name} v1.0.0/go.mod {checksum({'go.mod': manifest})}\n",
        "main.go": f'package main\n\nimport "{name}"\n\nfunc main() {{ println(greeting.Text) }}\n',
    }
    return Package(f"{base}.zip", project)


def crate(mock: Mock) -> Package:
    def manifest(name: str) -> str:
        return f'[package]\nname = "{name}"\nversion = "1.0.0"\nedition = "2021"\n'

    path = "/crates/greeting/1.0.0/download"
    files = {"Cargo.toml": manifest("greeting"), "src/lib.rs": f'pub const TEXT: &str = "{GREETING}";\n'}
    archive = tarball("greeting-1.0.0", files)
    entry = {"name": "greeting", "vers": "1.0.0", "deps": [], "features": {}}
    mock.serve(path, archive)
    mock.serve("/index/config.json", json.dumps({"dl": f"{mock.url}/crates"}))
    mock.serve("/index/gr/ee/greeting", json.dumps(entry | {"cksum": hashlib.sha256(archive).hexdigest()}))
    project = {
        ".cargo/config.toml": f'[registries.mock]\nindex = "sparse+{mock.url}/index/"\n',
        "Cargo.toml": manifest("app") + '[dependencies]\ngreeting = { version = "1", registry = "mock" }\n',
        "src/main.rs": 'fn main() { println!("{}", greeting::TEXT) }\n',
    }
    return Package(path, project)


@dataclass
class ImageRegistry:
    """Enough of the distribution API to log in and to push."""

    login: str
    blobs: dict[str, bytes] = field(default_factory=dict)
    manifests: dict[str, Reply] = field(default_factory=dict)
    uploads: list[bytes] = field(default_factory=list)

    def __call__(self, request: Request) -> Reply:
        if request.headers["Authorization"] != f"Basic {base64.b64encode(self.login.encode()).decode()}":
            return Reply(401, headers={"WWW-Authenticate": 'Basic realm="mock"'})
        match request.method, request.path.strip("/").split("/"):
            case "GET", ["v2"]:
                return Reply(200, b"{}")
            case "GET" | "HEAD", ["v2", _, "blobs", digest] if digest in self.blobs:
                return Reply(200, self.blobs[digest], {"Docker-Content-Digest": digest})
            case "POST", ["v2", _, "blobs", "uploads"]:
                self.uploads.append(b"")
                return Reply(202, headers={"Location": f"{request.path}{len(self.uploads) - 1}"})
            case "PATCH", ["v2", _, "blobs", "uploads", number]:
                self.uploads[int(number)] += request.body
                return Reply(202, headers={"Location": request.path, "Range": f"0-{len(request.body) - 1}"})
            case "PUT", ["v2", _, "blobs", "uploads", number]:
                [digest] = request.query["digest"]
                self.blobs[digest] = self.uploads[int(number)] + request.body
                return Reply(201, headers={"Docker-Content-Digest": digest})
            case "PUT", ["v2", _, "manifests", tag]:
                digest = f"sha256:{hashlib.sha256(request.body).hexdigest()}"
                headers = {"Docker-Content-Digest": digest, "Content-Type": request.headers["Content-Type"]}
                self.manifests[tag] = self.manifests[digest] = Reply(200, request.body, headers)
                return Reply(201, headers=headers)
            case "GET" | "HEAD", ["v2", _, "manifests", tag] if tag in self.manifests:
                return self.manifests[tag]
        return Reply(404)

    def read(self, tag: str, name: str) -> str:
        """A file of the image's last layer."""
        layer = self.blobs[json.loads(self.manifests[tag].body)["layers"][-1]["digest"]]
        with tarfile.open(fileobj=io.BytesIO(layer)) as archive:
            file = archive.extractfile(name)
            assert file, f"{name} is not a file"
            return file.read().decode()
