"""A console in the test's own event loop, and Chromium."""

import contextlib
import os
import shutil

import aiohttp
import pytest

from opi.console.config import ConsoleConfig
from opi.console.server import Content, serving
from tests.support.network import free_port

TIMEOUT_MS = 60_000


@contextlib.asynccontextmanager
async def console(content=None, **config):
    """An HTTP session whose URLs are relative to a new console."""
    port = free_port()
    async with (
        serving(ConsoleConfig(port=port, **config), content or Content("Test")),
        aiohttp.ClientSession(f"http://127.0.0.1:{port}", cookie_jar=aiohttp.CookieJar(unsafe=True)) as http,
    ):
        yield http


def chromium_options():
    """For Playwright's `launch`. It skips the test if there is no Chromium, except in CI."""
    if (path := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        report = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        report("Chromium is not installed: apt-get install chromium")
    loopback_only = [
        "--disable-background-networking",
        "--disable-component-update",
        "--no-pings",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    return {"executable_path": path, "args": loopback_only}


def collect_errors(page):
    """A list that grows with the page's exceptions, failed requests and breaches of its content policy."""
    errors = []
    page.on("pageerror", lambda error: errors.append(error.stack or error.message))
    page.on("console", lambda said: said.type == "error" and errors.append(f"{said.text} {said.location}"))
    return errors
