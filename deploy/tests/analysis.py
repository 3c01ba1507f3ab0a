"""The analysis that every deployment runs, and the comparison with a local run."""

from dataclasses import dataclass
from pathlib import Path

import xarray as xr

import distcde

# Whatever a shell could split, expand or run.
AWKWARD = 'it\'s "$HOME" `touch ran` $(touch ran); a&b'
RESPONSE, GIVEN = f"y {AWKWARD}", "w $0 \\n"


def assert_same_numbers(result, expected):
    numbers = [name for name, variable in expected.items() if variable.dtype.kind in "biuf"]
    assert "rho" in numbers
    xr.testing.assert_allclose(result[numbers], expected[numbers], rtol=1e-6, atol=1e-6)


@dataclass
class Analysis:
    """One density fit: its input, and its result on this process's threads."""

    table: Path
    expected: xr.Dataset

    def command(self, folder):
        roles = ["--response", RESPONSE, "--given", GIVEN]
        return ["density", str(self.table), *roles, "--output", str(folder / f"{AWKWARD}.nc"), "--progress"]

    def check(self, folder):
        assert_same_numbers(distcde.load(folder / f"{AWKWARD}.nc"), self.expected)
        assert not (folder / "ran").exists()
