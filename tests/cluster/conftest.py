import pytest

from tests.cluster.helpers import cluster_client


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Its worker is a thread of this process, which starts at once."""
    with cluster_client(tmp_path_factory.mktemp("dask"), processes=False) as client:
        yield client
