"""deploy/jupyterhub: a kernel of a real Hub asks a real Gateway for workers, which run as Slurm jobs."""

import re
import secrets
from urllib.error import URLError

import nbformat
import pytest

import distcde
from deploy.tests.analysis import assert_same_numbers
from deploy.tests.hub import call, kernel
from deploy.tests.processes import DEPLOY, daemon, exposed, wait_for, with_site_settings
from deploy.tests.slurm import await_empty_queue, queue

USER = "root"
# In place of a login form, the test holds a token. The rest lets root work, outside root's home folder.
TEST_ONLY = """
load_subconfig("jupyterhub_config.py")
c = get_config()
c.JupyterHub.services.append({{"name": "test", "api_token": {token!r}}})
c.JupyterHub.load_roles.append(
    {{"name": "test", "services": ["test"], "scopes": ["servers", "read:users", "access:servers"]}}
)
c.Spawner.args = ["--allow-root"]
c.Spawner.environment.update({variables!r})
"""


@pytest.fixture
def execute(slurm, tmp_path):
    """Runs code in a kernel of the Hub, whose working folder is `tmp_path`."""
    with_site_settings(
        "jupyterhub/jupyterhub_config.py", tmp_path, USERS={USER}, NOTEBOOK_FOLDER=repr(str(tmp_path))
    )
    with_site_settings(
        "jupyterhub/dask_gateway_config.py",
        tmp_path,
        API_HOST=repr("127.0.0.1"),
        NODE_HOST=repr("127.0.0.1"),
        STAGING_FOLDER=repr(str(tmp_path / "staging")),
        LOCAL_SCRATCH=repr(str(tmp_path)),
        WORKER_CORES=1,
        WORKER_MEMORY=repr("2 G"),
    )
    token, variables = secrets.token_hex(32), {"HOME": str(tmp_path), "DISTCDE_NOTEBOOK_SIZE": "small"}
    (tmp_path / "test_config.py").write_text(TEST_ONLY.format(token=token, variables=variables))

    def answering():
        assert hub.poll() is None, "JupyterHub ended."
        try:
            return call(token, "GET", "/services/dask-gateway/api/health")
        except (URLError, ValueError):
            return False

    with daemon(["jupyterhub", "-f", "test_config.py"], tmp_path / "hub.log", cwd=tmp_path) as hub:
        wait_for(answering, "the Hub and the Gateway", pause=1)
        with kernel(token, USER) as run_code:
            yield run_code


def test_notebook_gives_the_local_numbers(execute, tmp_path, monkeypatch):
    notebook = nbformat.read(DEPLOY.parent / "notebooks" / "4-cluster.ipynb", as_version=4)
    connect, *work, close = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    # The same cells on this process's threads. Going first, they also fill Numba's cache for the workers.
    monkeypatch.chdir(tmp_path)
    local = {"SMALL": True}
    exec("\n".join([*re.findall(r"(?m)^(?:import|from) .*$", connect), *work]), local)
    local["scratch"].cleanup()

    execute(connect)
    for cell in work:
        execute(cell)
    execute("client.wait_for_workers(2, timeout=500)")
    assert len(queue("dask-gateway")) == 3
    assert not exposed()
    execute(close)
    await_empty_queue()
    execute("distcde.save(fit, 'fit.nc')")
    assert_same_numbers(distcde.load(tmp_path / "fit.nc"), local["fit"])
