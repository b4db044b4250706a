"""A server that lasts for one benchmark, and HTTP clients for it. This needs Linux, and only the standard library."""

import asyncio
import contextlib
import json
import os
import re
import resource
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from pathlib import Path
from typing import Any

HOST = "127.0.0.1"
# A call that takes longer than this counts as stuck.
TIMEOUT_SECONDS = 300
# A setting in the environment could turn the server into a node of someone's cluster.
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.startswith("WEIR_")}

Row = dict[str, Any]


class Failure(Exception):
    """The server did not do what it should."""


class Refusal(Failure):
    """The server responded with an error."""

    def __init__(self, body: bytes) -> None:
        error = json.loads(body)["error"]
        self.code: str = error["code"]
        self.message: str = error["message"]
        super().__init__(f"{self.code}: {self.message}")

    def names_limit(self, flag: str) -> bool:
        return self.code == "RESOURCE_EXHAUSTED" and flag in self.message


def check(holds: bool, complaint: str) -> None:
    if not holds:
        raise Failure(complaint)


class Server:
    """Runs `weir serve` on a free port, with its data and its log in `folder`."""

    def __init__(self, weir: Path, folder: Path, flags: list[str], cap_mib: int | None) -> None:
        self.weir, self.folder, self.flags, self.cap_mib = weir, folder, flags, cap_mib
        self.log = folder / "log"
        self.port = 0
        self.process = self.spawn()

    def spawn(self) -> subprocess.Popen[bytes]:
        command = [str(self.weir), "serve", "--listen", f"{HOST}:0", "--data-dir", str(self.folder / "data")]
        with self.log.open("w") as log:
            process = subprocess.Popen([*command, *self.flags], stderr=log, env=ENVIRONMENT)
        if self.cap_mib is not None:
            resource.prlimit(process.pid, resource.RLIMIT_DATA, (self.cap_mib << 20, self.cap_mib << 20))
        return process

    async def until_ready(self) -> None:
        async with asyncio.timeout(TIMEOUT_SECONDS):
            while not (found := re.search(r"listening on http://\S+:(\d+)\s", self.log.read_text())):
                self.check_alive()
                await asyncio.sleep(0.02)
            self.port = int(found[1])
            while (await self.exchange("GET", "/readyz"))[0] != 200:
                await asyncio.sleep(0.02)

    def check_alive(self) -> None:
        check(self.process.poll() is None, f"the server died with status {self.process.returncode}")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    async def kill_and_restart(self) -> None:
        self.kill()
        self.process = self.spawn()
        await self.until_ready()

    def memory_mib(self, field: str = "VmRSS") -> float:
        """Returns the resident memory, or with `VmHWM` its peak since the process started."""
        self.check_alive()
        found = re.search(rf"{field}:\s*(\d+) kB", Path(f"/proc/{self.process.pid}/status").read_text())
        if found is None:
            raise Failure("the server died")
        return int(found[1]) / 1024

    def head(self, method: str, path: str, length: int = 0) -> bytes:
        headers = f"Host: {HOST}:{self.port}\r\nConnection: close\r\nContent-Length: {length}\r\n"
        return f"{method} {path} HTTP/1.1\r\n{headers}\r\n".encode()

    @contextlib.asynccontextmanager
    async def request(self, method: str, path: str, body: str = "") -> AsyncIterator[tuple[int, AsyncIterator[bytes]]]:
        """Yields the status of the response, and the chunks of its body."""
        reader, writer = await asyncio.open_connection(HOST, self.port)
        try:
            writer.write(self.head(method, path, len(body.encode())) + body.encode())
            head = (await reader.readuntil(b"\r\n\r\n")).lower()
            yield int(head.split()[1]), chunks(reader, b"transfer-encoding: chunked" in head)
        finally:
            writer.transport.abort()

    async def exchange(self, method: str, path: str, body: str = "") -> tuple[int, bytes]:
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS), self.request(method, path, body) as (status, parts):
                return status, b"".join([part async for part in parts])
        except TimeoutError:
            raise Failure(f"no response in {TIMEOUT_SECONDS} s to {path} {body[:80]}") from None

    async def call(self, method: str, path: str, body: str = "") -> Row:
        status, text = await self.exchange(method, path, body)
        if status != 200:
            raise Refusal(text)
        response: Row = json.loads(text)
        return response

    async def sql(self, script: str) -> list[Row]:
        """Returns the rows of the script's last statement."""
        rows: list[Row] = (await self.call("POST", "/v1/sql", script))["results"][-1].get("rows", [])
        return rows

    @contextlib.asynccontextmanager
    async def subscribe(self, query: str, parameters: str = "") -> AsyncIterator[AsyncIterator[tuple[str, str]]]:
        """Yields the name and the data of each event. A result has the name `row`."""
        async with self.request("GET", f"/v1/queries/{query}/results{parameters}") as (status, parts):
            if status != 200:
                raise Refusal(b"".join([part async for part in parts]))
            yield events(parts)

    async def stall(self, query: str, sockets: contextlib.ExitStack) -> None:
        """Subscribes to `query`, and reads no further than the status until `sockets` is closed."""
        loop, client = asyncio.get_running_loop(), sockets.enter_context(socket.socket())
        # With loopback's large segments, the kernel would buffer megabytes for each subscriber before the server
        # noticed the stall. These are the segments of Ethernet.
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1460)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.setblocking(False)
        async with asyncio.timeout(TIMEOUT_SECONDS):
            await loop.sock_connect(client, (HOST, self.port))
            await loop.sock_sendall(client, self.head("GET", f"/v1/queries/{query}/results"))
            status = await loop.sock_recv(client, 12)
        check(status == b"HTTP/1.1 200", f"a subscriber of {query} got {status!r}")

    @contextlib.contextmanager
    def cli(self, *words: str, output: int = subprocess.DEVNULL) -> Iterator[None]:
        """Runs a gRPC client that must last until the block ends, and then kills it."""
        command = [str(self.weir), *words, "--server", f"http://{HOST}:{self.port}", "--wait", "0"]
        with subprocess.Popen(command, stdout=output, env=ENVIRONMENT) as client:
            try:
                yield
                check(client.poll() is None, f"weir {words[0]} ended early with status {client.returncode}")
            finally:
                client.kill()


async def chunks(reader: asyncio.StreamReader, is_chunked: bool) -> AsyncIterator[bytes]:
    if not is_chunked:
        yield await reader.read()
        return
    while size := int(await reader.readuntil(b"\r\n"), 16):
        yield (await reader.readexactly(size + 2))[:-2]


async def events(parts: AsyncIterator[bytes]) -> AsyncIterator[tuple[str, str]]:
    """Parses server-sent events up to `end`. Any other ending is a failure."""
    rest = b""
    async for part in parts:
        *blocks, rest = (rest + part).split(b"\n\n")
        for block in blocks:
            fields = dict(line.partition(": ")[::2] for line in block.decode().split("\n"))
            name = fields.get("event", "row")
            if name == "end":
                return
            if name == "failure":
                raise Failure(f"a subscription failed: {fields['data']}")
            if "data" in fields:
                yield name, fields["data"]
    raise Failure("a subscription broke off before its end")


@contextlib.asynccontextmanager
async def serve(weir: Path, *flags: str, cap_mib: int | None = None) -> AsyncIterator[Server]:
    """Yields a server with a new data folder. After a failure, it prints the end of the server's log."""
    with tempfile.TemporaryDirectory() as folder:
        server = Server(weir, Path(folder), list(flags), cap_mib)
        try:
            await server.until_ready()
            yield server
            server.check_alive()
        except Exception:
            # A client can see its connection break before the process has ended.
            time.sleep(0.5)
            state = "still runs" if server.process.poll() is None else f"died with status {server.process.returncode}"
            lines = server.log.read_text().splitlines()[-15:]
            print(f"The server {state}. Its log ends with:", *lines, sep="\n", file=sys.stderr)
            raise
        finally:
            server.kill()


def run(benchmark: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Runs `benchmark` with as many open files as are allowed, and exits with 1 if it fails."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    try:
        asyncio.run(benchmark())
    except* (Failure, OSError, EOFError) as group:
        error: BaseException = group
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        print("failed:", error if isinstance(error, Failure) else repr(error), file=sys.stderr)
        sys.exit(1)
