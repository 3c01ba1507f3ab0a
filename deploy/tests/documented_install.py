"""A Python that can import only what `pip install ".[extra]"` would bring."""

import sys
import sysconfig
from importlib.metadata import distribution
from pathlib import Path

from packaging.requirements import Requirement

import distcde
from deploy.tests.processes import run


def _required(name, extras, found):
    for line in distribution(name).requires or ():
        needed = Requirement(line)
        applies = not needed.marker or any(needed.marker.evaluate({"extra": each}) for each in ("", *extras))
        if applies and (key := (needed.name, frozenset(needed.extras))) not in found:
            found.add(key)
            _required(*key, found)
    return {name for name, _ in found}


def python_with_extra(extra, folder):
    """The path of that Python. It borrows the packages of this one, which saves installing them again."""
    home, installed = folder / f"python-{extra}", Path(sysconfig.get_path("purelib"))
    if not home.exists():
        run(sys.executable, "-m", "venv", "--without-pip", str(home))
        packages = home / installed.relative_to(sys.prefix)
        files = (file for name in _required("distcde", [extra], set()) for file in distribution(name).files)
        for top in {file.parts[0] for file in files} - {"..", "__pycache__"}:
            (packages / top).symlink_to(installed / top)
        (packages / "source.pth").write_text(str(Path(distcde.__file__).parents[1]))
    return str(home / "bin" / "python")
