"""What a batch must know of a Dask cluster: whether it still works, and how to call it off."""

from __future__ import annotations

import importlib
import time
import uuid
import weakref
from contextlib import suppress
from typing import Any

import openturns as ot

#: The clients that have been seen with workers. Others may be waiting in a queue.
_STAFFED: weakref.WeakSet = weakref.WeakSet()


def event(name: str, client: Any = None) -> Any:
    return importlib.import_module("distributed").Event(name, client=client)


class Cluster:
    """For one batch. Once the event `name` is set, none of its calls begins. It waits for the
    cluster as long as Dask itself waits for a connection."""

    def __init__(self, client: Any) -> None:
        dask = importlib.import_module("dask")
        self._client, self.name = client, f"otniss-{uuid.uuid4().hex}"
        self._patience = dask.utils.parse_timedelta(
            dask.config.get("distributed.comm.timeouts.connect")
        )
        self._last_at_work, self._told = time.monotonic(), False

    def _ask(self, question: str, **arguments: Any) -> Any:
        if self._client.status != "running" or self._client.scheduler is None:
            raise ConnectionError("the client has lost its scheduler")
        ask = getattr(self._client.scheduler, question)
        return self._client.sync(ask, callback_timeout=self._patience, **arguments)

    def key(self, position: int) -> str:
        return f"{self.name}-{position}"

    def fault(self, awaited: int) -> Exception | None:
        """Why no answer will come for that position, if none will. A restart makes the scheduler
        forget calls, and not every one is reported as cancelled."""
        try:
            staffed = bool(self._ask("ncores"))
            known = any(self._ask("get_task_status", keys=[self.key(awaited)]).values())
        except Exception as error:  # Dask has several kinds for a connection that is gone.
            return ConnectionError(f"the Dask scheduler does not answer ({error})")
        if staffed and known:
            self.at_work()
        if time.monotonic() - self._last_at_work <= self._patience:
            return None
        if not known:
            return ConnectionError("the Dask scheduler has lost a call")
        if self._client in _STAFFED and not getattr(self._client.cluster, "_adaptive", None):
            return ConnectionError(f"Dask has had no worker for {self._patience:g} s")
        if not self._told:
            ot.Log.Warn("otniss: waiting for a worker of the Dask cluster")
        self._told = True
        return None

    def at_work(self) -> None:
        _STAFFED.add(self._client)
        self._last_at_work = time.monotonic()

    def call_off(self) -> None:
        """Dask would cancel even a call that has begun, so its calls are told to skip instead."""
        with suppress(Exception):  # A cluster that cannot be told makes no more calls.
            self._ask("event_set", name=self.name)
