"""Base and this project as processes that load the same file and know the same subroutines.

Run as `python -m tests.records.oracle.servers base|ours FILE`. Either ends when its input closes.
"""

import asyncio
import contextlib
import ctypes
import os
import subprocess
import sys
from pathlib import Path

from tests.support.network import free_port, loopback_environment

ROOT = Path(__file__).parents[3]


@contextlib.contextmanager
def serving(database, *kinds, errors=subprocess.DEVNULL):
    """The ports of IOCs of these kinds, once all of them serve."""
    with contextlib.ExitStack() as stack:
        ports, processes = [free_port() for _ in kinds], []
        for kind, port in zip(kinds, ports, strict=True):
            command = [sys.executable, "-m", "tests.records.oracle.servers", kind, str(database)]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
            environment = {**os.environ, **loopback_environment(port), "PATH": "/usr/bin:/bin"}
            processes.append(
                stack.enter_context(subprocess.Popen(command, cwd=ROOT, env=environment, **pipes))
            )
            stack.callback(processes[-1].kill)
        for kind, process in zip(kinds, processes, strict=True):
            assert b"ready\n" in process.stdout, f"{kind} did not start"
        yield ports


def _announce():
    print("\nready", flush=True)
    os.dup2(2, 1)  # nobody reads the pipe any more


def _run_ours(database):
    from records import Ioc

    def add(record):
        record.VAL = record.A + record.B

    def copy(record):
        record.VALA = record.A

    async def serve():
        async with ioc.serving():
            _announce()
            await asyncio.to_thread(sys.stdin.read)

    ioc = Ioc()
    for name, function in {"add": add, "copy": copy, "fail": lambda _: -1, "skip": lambda _: 2}.items():
        ioc.register_function(name, function)
    ioc.load(database)
    asyncio.run(serve())


def _run_base(database):
    from epicscorelibs.ioc import dbCore, start_ioc

    def field(record, name, kind=ctypes.c_double):
        address = (ctypes.c_void_p * 16)()  # a DBADDR, whose second member points to the field
        dbCore.dbNameToAddr(ctypes.string_at(record) + b"." + name, address)
        return ctypes.cast(address[1], ctypes.POINTER(kind))

    def add(record):
        field(record, b"VAL")[0] = field(record, b"A")[0] + field(record, b"B")[0]
        return 0

    def copy(record):
        count = min(field(record, name, ctypes.c_uint32)[0] for name in (b"NEA", b"NOVA"))
        ctypes.memmove(field(record, b"VALA"), field(record, b"A"), 8 * count)
        field(record, b"NEVA", ctypes.c_uint32)[0] = count
        return 0

    functions = {b"add": add, b"copy": copy, b"fail": lambda _: -1, b"skip": lambda _: 2}
    kept = {name: ctypes.CFUNCTYPE(ctypes.c_long, ctypes.c_void_p)(f) for name, f in functions.items()}
    for name, function in kept.items():
        dbCore.registryFunctionAdd(name, function)
    start_ioc(database)
    _announce()
    sys.stdin.read()


if __name__ == "__main__":
    {"base": _run_base, "ours": _run_ours}[sys.argv[1]](sys.argv[2])
