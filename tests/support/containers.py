"""The Dockerfile and the compose file, acted out by local processes for want of a Docker engine."""

import hashlib
import os
import re
import shlex
import shutil
import signal
import site
import socket
import subprocess
import time
import venv
from contextlib import ExitStack
from graphlib import TopologicalSorter
from pathlib import Path

import yaml

from tests.support.federation import eventually
from tests.support.paths import ROOT

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]


def instructions(kind):
    """The arguments of each of the Dockerfile's instructions of one kind."""
    lines = (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith(f"{kind} ")]


def mounts(name):
    """Mount point → volume."""
    return {entry.split(":")[1]: entry.split(":")[0] for entry in SERVICES[name].get("volumes", ())}


class Image:
    """A new environment with the package built from only what the Dockerfile copies."""

    def __init__(self, folder):
        self.source, self.prefix = folder / "source", folder / "environment"
        self._copy()
        venv.create(self.prefix, symlinks=True)
        (self.packages,) = self.prefix.glob("lib/python*/site-packages")
        # The dependencies are borrowed. A folder added this way brings no editable install with it.
        (self.packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
        (target,) = (words[-1] for words in instructions("RUN") if "install" in words and "venv" in words)
        offline = ["--no-index", "--no-deps", "--no-build-isolation", "--ignore-installed", "--quiet"]
        pip = [self.prefix / "bin/python", "-m", "pip", "--disable-pip-version-check", "install"]
        subprocess.run([*pip, *offline, target], cwd=self.source, check=True)
        self.environment = dict(setting.split("=", 1) for (setting,) in instructions("ENV"))
        self.environment["PATH"] = f"{self.prefix / 'bin'}:{os.defpath}"

    def _copy(self):
        """Each file must also be one that .dockerignore lets through."""
        rules = (ROOT / ".dockerignore").read_text().splitlines()
        allowed = [path for rule in rules if rule.startswith("!") for path in ROOT.glob(rule[1:])]
        for *patterns, target in instructions("COPY"):
            if patterns[0].startswith("--from"):
                continue
            for source in (path for pattern in patterns for path in ROOT.glob(pattern)):
                base = source if source.is_dir() else source.parent
                for file in source.rglob("*") if source.is_dir() else [source]:
                    if (
                        file.is_file()
                        and "__pycache__" not in file.parts
                        and any(map(file.is_relative_to, allowed))
                    ):
                        copy = self.source / target / file.relative_to(base)
                        copy.parent.mkdir(parents=True, exist_ok=True)
                        shutil.copy(file, copy)

    def lend_kernels(self, cache):
        """Hand over the checkout's compiled kernels, to save time. If numba declines them, it compiles."""
        for index in (ROOT / "shared").rglob("*.nbi"):
            folder = index.parents[1]
            installed = self.packages / folder.relative_to(ROOT / "shared")
            for source in folder.glob("*.py"):
                shutil.copystat(source, installed / source.name)
            target = cache / f"{installed.name}_{hashlib.sha1(bytes(installed)).hexdigest()}"
            target.mkdir(parents=True, exist_ok=True)
            for file in index.parent.glob(f"{index.stem}.*"):
                shutil.copy(file, target)


class Stack:
    """Each service gets its own command and environment. Only mount points, host names and ports change."""

    def __init__(self, image, folder, *, start_database):
        """`start_database` takes the service's environment, and returns the server's local URL."""
        self.image, self.folder, self._start_database = image, folder, start_database
        self.processes, self.database_url = {}, None
        for volume in COMPOSE["volumes"]:
            (folder / volume).mkdir(parents=True)
        for name in SERVICES:
            for point, volume in mounts(name).items():
                link = self._root(name) / point.lstrip("/")
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(folder / volume)
        with ExitStack() as probes:
            self.ports = {
                name: probes.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
                for name, service in SERVICES.items()
                if "ports" in service
            }

    def up(self):
        """Like compose, it leaves a running service alone and runs again one that has exited."""
        order = TopologicalSorter({name: service.get("depends_on", {}) for name, service in SERVICES.items()})
        order.prepare()
        while order.is_active():
            for name in (ready := order.get_ready()):
                self._start(name)
            for name in ready:
                self._await(name)
                order.done(name)

    def down(self):
        """The exit status of each service."""
        for process in self.processes.values():
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGTERM)
        return {name: process.wait(60) for name, process in self.processes.items()}

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def environment(self, name):
        service = SERVICES[name]
        settings = (self.image.environment if "build" in service else {}) | service.get("environment", {})
        local = {key: self._localise(name, value) for key, value in settings.items()}
        return local | {"PATH": self.image.environment["PATH"]}

    def _root(self, name):
        """The service's own file system: nothing but links to the volumes that it mounts."""
        return self.folder / "roots" / name

    def _localise(self, name, text):
        def reaches(other):
            return set(SERVICES[name].get("networks", ())) & set(SERVICES[other]["networks"])

        if text.startswith("postgresql://"):
            assert reaches("database") and "@database:5432/" in text
            return self.database_url
        listener = "coordinator" if "//coordinator:" in text else name
        assert listener == name or reaches(listener)
        for published in SERVICES[listener].get("ports", ()):
            text = re.sub(rf"\b{published.split(':')[-1]}\b", str(self.ports[listener]), text)
        text = text.replace("//coordinator:", "//127.0.0.1:").replace("0.0.0.0", "127.0.0.1")
        return re.sub(r"(?<![\w/:])(/[\w.-]+)+", lambda path: f"{self._root(name)}{path[0]}", text)

    def _start(self, name):
        environment = self.environment(name)
        if name == "database":
            self.database_url = self.database_url or self._start_database(environment)
            return
        if name in self.processes and self.processes[name].poll() is None:
            return
        if "healthcheck" in SERVICES[name]:
            self.image.lend_kernels(Path(environment["NUMBA_CACHE_DIR"]))
        command = [self._localise(name, word) for word in SERVICES[name]["command"]]
        with (self.folder / f"{name}.log").open("w") as log:
            self.processes[name] = subprocess.Popen(
                command, env=environment, cwd=self.folder, stdout=log, stderr=log, start_new_session=True
            )

    def _await(self, name):
        if name == "database":
            return
        process, check = self.processes[name], SERVICES[name].get("healthcheck")
        if check is None:
            assert process.wait(240) == 0, self.log(name)
            return
        probe = [self._localise(name, word) for word in check["test"][1:]]

        def healthy():
            assert process.poll() is None, self.log(name)
            time.sleep(0.4)
            return subprocess.run(probe, env=self.environment(name), capture_output=True).returncode == 0

        eventually(healthy, seconds=120)
