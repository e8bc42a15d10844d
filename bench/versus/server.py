"""A server process on loopback, and what the kernel says of it."""

import atexit
import socket
import subprocess
import tempfile
import time
from pathlib import Path

PROXY_CORE, LOAD_CORE = "0", "1"


class Server:
    def __init__(self, cores: str = PROXY_CORE) -> None:
        self.cores = cores
        self.requests_served = 0
        self._folder = tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)
        self.folder.chmod(0o755)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self.port: int = listener.getsockname()[1]

    def write(self, name: str, text: str) -> str:
        (self.folder / name).write_text(text)
        return str(self.folder / name)

    def start(self, *command: str) -> None:
        """Returns once it listens. Its stdout goes to the file `access.log`."""
        with (
            (self.folder / "access.log").open("a") as log,
            (self.folder / "stderr").open("a") as errors,
        ):
            pinned = ["taskset", "--cpu-list", self.cores, *command]
            self.process = subprocess.Popen(
                pinned, cwd=self.folder, stdout=log, stderr=errors
            )
        atexit.register(self.stop)
        while self.process.poll() is None:
            try:
                return socket.create_connection(("127.0.0.1", self.port)).close()
            except ConnectionRefusedError:
                time.sleep(0.002)
        raise RuntimeError((self.folder / "stderr").read_text())

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()

    def cpu_seconds(self) -> float:
        """Of all its threads, in user and kernel mode."""
        threads = Path(f"/proc/{self.process.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def megabytes(self, measure: str = "Rss") -> float:
        """`Rss` counts a shared page each time that it is mapped, and `Pss` once."""
        sums = Path(f"/proc/{self.process.pid}/smaps_rollup").read_text()
        return int(sums.split(f"\n{measure}:")[1].split()[0]) * 1024 / 1e6

    def make_certificate(self) -> tuple[str, str]:
        chain, key = (str(self.folder / name) for name in ("chain.pem", "key.pem"))
        options = "-x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
        command = ["openssl", "req", *options.split(), "-out", chain, "-keyout", key]
        subprocess.run(command, check=True, capture_output=True)
        return chain, key
