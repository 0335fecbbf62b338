import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

import ppdist
from ppdist.io import lease
from ppdist.io.location import Location
from ppdist.io.store import Store


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.05)
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 2.0)
    return Location.of(tmp_path / "store")


def test_of_jobs_that_start_together_one_gets_the_store(store):
    def take(_):
        with suppress(ppdist.InputError):
            return stack.enter_context(lease.hold(store))

    with ExitStack() as stack, ThreadPoolExecutor(6) as pool:
        assert sum(held is not None for held in pool.map(take, range(6))) == 1
        assert "process" in lease.living_owner(store)
    assert not store.exists()


def test_a_dead_owner_on_this_machine_is_replaced_without_waiting(store, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", ""]) as process:
        owner = {"token": "old", "host": socket.gethostname(), "process": process.pid, "born": 0}
    (store / ".lease/1").write(json.dumps(owner).encode())
    monkeypatch.setattr(lease.time, "sleep", lambda seconds: pytest.fail("it waited"))
    with lease.hold(store) as held:
        assert held.number == 2


def test_a_silent_owner_elsewhere_is_replaced_and_can_write_no_more(store):
    (store / ".lease/1").write(json.dumps({"token": "old", "host": "elsewhere"}).encode())
    old = Store(store, lease.Lease(store, 1, "old"))
    old.put_record("first", 1)
    with Store(store).hold() as new:
        with pytest.raises(OSError, match="no longer holds"):
            old.put_record("first", 2)
        assert new.record("first") == 1
