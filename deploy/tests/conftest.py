import os

import psutil
import pytest

import distcde
from deploy.tests.analysis import AWKWARD, GIVEN, RESPONSE, Analysis
from deploy.tests.processes import wait_for
from deploy.tests.slurm import cancel_all, running_slurm


@pytest.fixture(scope="session", autouse=True)
def namespace():
    """Refuses to start servers on a real network, and checks at the end that every one has stopped."""
    if os.environ.get("DISTCDE_IN_NAMESPACE") != "1":
        pytest.exit("Run these tests through deploy/tests/run.sh.", returncode=1)
    before = set(psutil.pids())
    yield
    wait_for(lambda: set(psutil.pids()) <= before, "every process to end", 60)


@pytest.fixture(scope="session")
def analysis(tmp_path_factory):
    """Running it here first also fills Numba's cache for the workers."""
    table = tmp_path_factory.mktemp("data") / f"{AWKWARD}.parquet"
    frame = distcde.datasets.simulate(1, n=500, p=40)
    frame.rename(columns={"y": RESPONSE, "w": GIVEN}).to_parquet(table)
    expected = distcde.fit_density(table, RESPONSE, given=GIVEN)
    assert set(expected.cde.selected) & set(frame.attrs["relevant"]) - {"w"}
    return Analysis(table, expected)


@pytest.fixture(scope="session")
def slurm_daemons(tmp_path_factory):
    with running_slurm(tmp_path_factory.mktemp("slurm")):
        yield


@pytest.fixture
def slurm(slurm_daemons):
    yield
    cancel_all()


@pytest.fixture
def folder(tmp_path):
    path = tmp_path / "my $work 'folder'"
    path.mkdir()
    return path
