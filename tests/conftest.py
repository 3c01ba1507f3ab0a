import gc

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings

from distcde.engine.progress import CompileNotice

# Which test compiles first depends on the cache, and some expect silence.
CompileNotice.said = True
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    if "cluster" in item.fixturenames:
        item.add_marker("slow")


def pytest_collection_finish():
    """The imported libraries live to the end, and every full collection would walk them again."""
    gc.freeze()
    gc.set_threshold(200_000)


def loopback_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
        **options,
    )


@pytest.fixture(scope="session")
def cluster():
    with loopback_cluster(2) as started:
        yield started


@pytest.fixture
def client(cluster):
    """Makes two real worker processes the active scheduler for one test."""
    with Client(cluster) as connected:
        connected.wait_for_workers(2)
        yield connected


@pytest.fixture(scope="session")
def data():
    """y depends on a and b; `twin` only follows a."""
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(240, 20))).add_prefix("noise")
    a, w, error, blur = generator.normal(size=(4, 240))
    b = generator.choice(["low", "high"], 240, p=[0.7, 0.3])
    return frame.assign(y=2 * a + 3 * (b == "high") + error, w=w, a=a, b=b, twin=a + blur, constant=1.0)


@pytest.fixture(scope="session")
def trial():
    generator = np.random.default_rng(1)
    confounder, predictor, noise, error, push = generator.normal(size=(5, 300))
    d = (confounder + push > 0).astype(int)
    group = np.where(np.arange(300) % 2, "odd", "even").astype(object)
    group[np.flatnonzero(d)[:12]] = "treated only"
    return pd.DataFrame(
        {
            "wage": 1000 * (3 * d + 2 * confounder + 2 * predictor + error),
            "job": generator.choice(["no", "yes"], 300),
            "d": d,
            "confounder": confounder,
            "predictor": predictor,
            "noise": noise,
            "group": group,
        }
    )
