"""JupyterHub on a login node, with Dask Gateway as its service: `jupyterhub -f jupyterhub_config.py`.

Every notebook finds the Gateway with `Gateway()`, and is known to it by the user's Hub token.
"""

import sys
from pathlib import Path

# Site settings
USERS = {"analyst"}  # accounts of this machine that may log in
PUBLIC_URL = "http://127.0.0.1:8000"  # put a web server that speaks HTTPS in front of it
NOTEBOOK_FOLDER = "~"  # on a disk that the compute nodes see too

GATEWAY_URL = "http://127.0.0.1:8010"
programs = Path(sys.executable).parent
c = get_config()  # noqa: F821

c.JupyterHub.bind_url = PUBLIC_URL
c.JupyterHub.hub_bind_url = "http://127.0.0.1:8081"
c.ConfigurableHTTPProxy.api_url = "http://127.0.0.1:8001"
c.Authenticator.allowed_users = USERS

gateway_config = Path(__file__).resolve().with_name("dask_gateway_config.py")
c.JupyterHub.services = [
    {
        "name": "dask-gateway",
        "url": GATEWAY_URL,
        "command": [str(programs / "dask-gateway-server"), "--config", str(gateway_config)],
        "display": False,
    }
]
use_gateway = "access:services!service=dask-gateway"
c.JupyterHub.load_roles = [
    {"name": "user", "scopes": ["self", use_gateway]},
    {"name": "server", "scopes": ["access:servers!server", "users:activity!user", use_gateway]},
]

c.Spawner.cmd = [str(programs / "jupyterhub-singleuser")]
c.Spawner.notebook_dir = NOTEBOOK_FOLDER
c.Spawner.http_timeout = 180
c.Spawner.environment = {
    "DASK_GATEWAY__ADDRESS": f"{GATEWAY_URL}/services/dask-gateway",
    "DASK_GATEWAY__PUBLIC_ADDRESS": "/services/dask-gateway",
    "DASK_GATEWAY__AUTH__TYPE": "jupyterhub",
}
