"""What stands between a hospital and its coordinator, on loopback: proxies, nginx and private authorities."""

import os
import select
import socket
import socketserver
import subprocess
import threading
from contextlib import contextmanager, suppress

from tests.support.browser import program
from tests.support.federation import eventually


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def without_proxies():
    return {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}


class Relay(socketserver.StreamRequestHandler):
    """It leads to the test's own port and nowhere else. While `server.silent`, it swallows what it gets."""

    def greet(self):
        pass

    def handle(self):
        with suppress(OSError):
            self.greet()
            with socket.create_connection(("127.0.0.1", self.server.target)) as far:
                other = {self.connection: far, far: self.connection}
                while data := (source := select.select(list(other), [], [])[0][0]).recv(1 << 16):
                    if not self.server.silent:
                        other[source].sendall(data)
                if self.server.silent:  # nor does the other end learn of the close
                    self.server.closing.wait()


class Tunnel(Relay):
    def greet(self):
        self.server.asked.append(self.rfile.readline().decode())
        while self.rfile.readline().strip():
            pass
        self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")


class Socks(Relay):
    def greet(self):
        self.rfile.read(self.rfile.read(2)[1])
        self.wfile.write(b"\5\0")
        self.server.asked.append(self.rfile.read(self.rfile.read(5)[4] + 2)[:-2].decode())
        self.wfile.write(b"\5\0\0\1" + bytes(6))


@contextmanager
def relay(kind, target):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), kind) as server:
        server.daemon_threads, server.target, server.asked, server.silent = True, target, [], False
        server.port, server.closing = server.server_address[1], threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()


def write_certificates(folder, *, name="localhost", days=1):
    """ca.pem, cert.pem and key.pem, as an administrator makes them by hand. The authority is made once."""
    folder.mkdir(exist_ok=True)
    key = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    (folder / "names").write_text(f"subjectAltName=DNS:{name}")
    for arguments in [
        *(
            []
            if (folder / "ca.pem").exists()
            else [f"req -x509 {key} -subj /CN=ca -keyout ca.key -out ca.pem"]
        ),
        f"req {key} -subj /CN=hub -keyout key.pem -out request.pem",
        f"x509 -req -in request.pem -CA ca.pem -CAkey ca.key -days {days} -extfile names -out cert.pem",
    ]:
        subprocess.run([program("openssl"), *arguments.split()], cwd=folder, check=True, capture_output=True)


@contextmanager
def nginx(folder, upstream, settings=""):
    """The address of an nginx that serves `upstream` under a prefix, and logs statuses to access.log."""
    port = free_port()
    folder.mkdir()
    places = " ".join(f"{kind}_temp_path .;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    (folder / "nginx.conf").write_text(
        f"""daemon off; master_process off; pid pid; {"user root;" * (os.geteuid() == 0)} events {{}}
        http {{
            {places} log_format short '$status $uri'; access_log access.log short;
            server {{
                listen 127.0.0.1:{port}; {settings}
                location /macomss/ {{ proxy_pass {upstream}/; proxy_set_header Host $http_host; }}
            }}
        }}"""
    )
    command = [program("nginx", "/usr/sbin/nginx"), "-p", folder, "-c", "nginx.conf", "-e", "error.log"]
    with subprocess.Popen(command) as server:
        try:
            eventually(lambda: (folder / "pid").exists() or server.poll() is not None)
            assert server.poll() is None
            yield f"http://127.0.0.1:{port}/macomss"
        finally:
            server.terminate()
