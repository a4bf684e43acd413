"""A stand-in for your device: a power supply that answers lines of text on a TCP port."""

import asyncio
import contextlib
import sys

amps = 0.0


def answer(words: list[str]) -> str:
    global amps
    match words:
        case ["CURR?"]:
            return f"{amps:.3f}"
        case ["CURR", value] if 0 <= float(value) <= 20:
            amps = float(value)
            return "OK"
    return "ERR out of range"


async def talk(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.closing(writer):
        async for line in reader:
            writer.write(f"{answer(line.decode().split())}\n".encode())


async def main(port: int) -> None:
    server = await asyncio.start_server(talk, "127.0.0.1", port)
    print("ready", flush=True)
    await server.serve_forever()


with contextlib.suppress(KeyboardInterrupt):
    asyncio.run(main(int(sys.argv[1])))
