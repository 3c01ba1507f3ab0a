import pytest
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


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
