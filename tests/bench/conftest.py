"""Worker processes that last for a file of tests, since each takes a second to start."""

import pytest

from mpr2nb._bench.worker import Pool


class _LastingPool(Pool):
    def close(self):
        """Its idle workers serve the next benchmark."""


@pytest.fixture(scope="module")
def lasting_workers():
    pools = {}

    def lasting(paths):
        return pools.setdefault(tuple(paths), _LastingPool(paths))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mpr2nb._bench.bench.Pool", lasting)
        yield
    for pool in pools.values():
        Pool.close(pool)
