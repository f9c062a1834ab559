"""A Ray cluster of one node, on loopback."""

from contextlib import contextmanager

import pytest


@contextmanager
def local_ray():
    """Yield the environment that points another process at the cluster."""
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setenv("OMP_NUM_THREADS", "1")
        import ray

        # Ray's dashboard process queries cloud metadata addresses, even with usage statistics off.
        monkeypatch.setattr("ray._private.node.Node.start_api_server", lambda *args, **kwargs: None)
        assert ray.util.get_node_ip_address() == "127.0.0.1"
        cluster = ray.init(
            address="local", num_cpus=4, include_dashboard=False, object_store_memory=2**27
        )
        try:
            yield {"RAY_ADDRESS": cluster.address_info["gcs_address"]}
        finally:
            ray.shutdown()
