"""All in the manual's examples that is not run."""

import re

# A page, how the command or the block starts, and why.
NOT_RUN = {
    (".*", r"make |\. \.venv/bin/activate"): "It makes or needs a .venv; the facility here is that of `make run`",
    (".*", r"\S*pip install |python3 -m venv "): "It needs a package index; .ci/packaging installs",
    (".*", r"python -m benchmarks\."): "It takes minutes; test_manual.py checks its name and flags",
    ("screens.md", r"phoebus\.sh "): "Phoebus is not a dependency",
    ("site.md", r"iocsuite up .*--host "): "It names other hosts; tests/system/test_hosts.py makes some",
    ("drills.md", r"iocsuite drill +#"): "It needs the facility to itself; tests/system/test_drills.py runs it",
    ("architecture.md", r"iocsuite/ |simulator ─"): "A diagram",
}  # fmt: skip


def excuses(page, text):
    return [key for key in NOT_RUN if re.fullmatch(key[0], page) and re.match(key[1], text)]
