"""From what a user gave as `client` to a Dask client."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from .extras import require

Connect = Callable[[], AbstractContextManager[Any]]


def connector(client: Any) -> Connect:
    distributed = require("distributed", "cluster")
    if isinstance(client, distributed.Client):
        return lambda: nullcontext(client)
    if not (isinstance(client, str) and client or hasattr(client, "scheduler_address")):
        raise TypeError(
            f"client must be a Dask client, a cluster or a scheduler's address, not {client!r}."
        )
    return lambda: _connect(client)


def _connect(target: Any) -> Any:
    from distributed import Client
    from distributed.comm import resolve_address

    try:
        if isinstance(target, str):
            resolve_address(target)  # a client that fails on this takes a minute to close
        return Client(target, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {target} ({error}). Check that it runs, and give its "
            "address as it prints it, such as tcp://127.0.0.1:8786."
        ) from None
