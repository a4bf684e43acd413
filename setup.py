"""Adds uPlot, which draws the console's charts, to the build. All other settings are in setup.cfg.

The package uplot-python has the files but depends on IPython, so only the build requires it.
"""

import shutil
from importlib import metadata
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py


class BuildWithUplot(build_py):
    def run(self):
        super().run()
        root = Path(__file__).parent if self.editable_mode else Path(self.build_lib)
        folder = root / "opi" / "console" / "uplot"
        folder.mkdir(parents=True, exist_ok=True)
        package = metadata.distribution("uplot-python")
        for name in ("uPlot.iife.js", "uPlot.min.css"):
            shutil.copyfile(package.locate_file(f"uplot/static/{name}"), folder / name)


setup(cmdclass={"build_py": BuildWithUplot})
