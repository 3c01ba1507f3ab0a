"""Dask Gateway, which starts each user's scheduler and workers as Slurm jobs of that user.

JupyterHub runs it as a service, and hands it its address and its token.
"""

import os
import shlex
import socket
import sys
from pathlib import Path
from urllib.parse import urlsplit

from dask_gateway_server.backends.jobqueue.slurm import SlurmBackend

# Site settings
API_HOST = socket.gethostname()  # this machine, as the compute nodes know it
NODE_HOST = "0.0.0.0"  # where schedulers and workers listen; they admit only their own cluster's key
PARTITION = ""
STAGING_FOLDER = "{home}/.dask-gateway/"  # for keys and logs, on a shared disk
LOCAL_SCRATCH = "/tmp"  # a folder on each node's own disk
WORKER_CORES = 4
WORKER_MEMORY = "8 G"
MAX_WORKERS = 32

programs = Path(sys.executable).parent
c = get_config()  # noqa: F821


class Backend(SlurmBackend):
    default_host = NODE_HOST


c.DaskGateway.backend_class = Backend
c.Backend.dask_gateway_jobqueue_launcher = str(programs / "dask-gateway-jobqueue-launcher")
c.Backend.cluster_start_timeout = c.Backend.worker_start_timeout = 900  # Jobs may wait in the queue.

c.DaskGateway.authenticator_class = "dask_gateway_server.auth.JupyterHubAuthenticator"
c.DaskGateway.address = f"{API_HOST}:8011"
c.Proxy.address = urlsplit(os.environ["JUPYTERHUB_SERVICE_URL"]).netloc
c.Proxy.prefix = os.environ["JUPYTERHUB_SERVICE_PREFIX"]

# The defaults name scripts that Dask no longer installs. The words go into a shell script as they are.
dask = shlex.quote(str(programs / "dask"))
c.ClusterConfig.scheduler_cmd = [dask, "scheduler"]
# Left to itself, a worker listens on the interface that leads to its scheduler.
c.ClusterConfig.worker_cmd = [dask, "worker", *([] if NODE_HOST == "0.0.0.0" else ["--host", NODE_HOST])]
c.ClusterConfig.worker_cores = WORKER_CORES
c.ClusterConfig.worker_memory = WORKER_MEMORY
c.ClusterConfig.cluster_max_workers = MAX_WORKERS
c.ClusterConfig.idle_timeout = 3600
c.ClusterConfig.environment = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "DASK_TEMPORARY_DIRECTORY": LOCAL_SCRATCH,
}
c.SlurmClusterConfig.partition = PARTITION
c.SlurmClusterConfig.staging_directory = STAGING_FOLDER
