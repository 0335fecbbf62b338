import json
import shutil
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

import ppdist
from ppdist.io.files.location import Location
from ppdist.io.stores import lease, lease_owner
from ppdist.io.stores.store import Store


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.05)
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 2.0)
    monkeypatch.setattr(lease, "ATTRIBUTE_CACHE_SECONDS", 0.0)
    return Location.of(tmp_path / "store")


def test_of_jobs_that_start_together_one_gets_the_store(store):
    def take(_):
        with suppress(ppdist.InputError):
            return stack.enter_context(lease.hold(store))

    with ExitStack() as stack, ThreadPoolExecutor(6) as pool:
        assert sum(held is not None for held in pool.map(take, range(6))) == 1
        assert "process" in lease.living_owner(store)
    assert not store.exists()


def test_a_dead_owner_known_only_by_its_host_is_replaced_without_waiting(store, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", ""]) as process:
        owner = {"token": "old", "host": socket.gethostname(), "process": process.pid, "born": 0}
    (store / ".lease/1").write(json.dumps(owner).encode())
    monkeypatch.setattr(lease.time, "sleep", lambda seconds: pytest.fail("it waited"))
    with lease.hold(store) as held:
        assert held.number == 2


HOLDER = """
import sys
from ppdist.io.stores import lease
from ppdist.io.files.location import Location

lease.BEAT_SECONDS = 0.05
with lease.hold(Location.of(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""


def holder(store, *wrapper):
    """A process that holds the store until its input is closed."""
    command = [*wrapper, sys.executable, "-c", HOLDER, store.url]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    assert process.stdout.readline() == "held\n"
    return process


def test_a_killed_job_is_replaced_without_waiting(store, monkeypatch):
    with holder(store) as process:
        process.kill()
    monkeypatch.setattr(lease.time, "sleep", lambda seconds: pytest.fail("it waited"))
    with lease.hold(store) as held:
        assert held.number == 2


@pytest.mark.parametrize("mount", [["--mount-proc"], []])
def test_a_living_owner_in_another_pid_namespace_keeps_its_store(store, mount):
    wrapper = ["unshare", "--pid", "--fork", *mount]
    if not shutil.which("unshare") or subprocess.run([*wrapper, "true"], capture_output=True).returncode:
        pytest.skip("This user cannot make a PID namespace.")
    with holder(store, *wrapper), pytest.raises(ppdist.InputError, match="in use by another job"), lease.hold(store):
        pass


def test_beats_that_a_network_disk_shows_late_still_count(store, monkeypatch):
    """The other machine has this one's name, and a process number that is free here."""
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0.1)
    monkeypatch.setattr(lease, "ATTRIBUTE_CACHE_SECONDS", 30.0)
    owner = lease_owner.identity() | {"token": "old", "boot": "another", "process": 2**22 + 1}
    (store / ".lease/1").write(json.dumps(owner).encode())
    threading.Timer(0.6, (store / ".lease/1.beat").write, [b"late"]).start()
    with pytest.raises(ppdist.InputError, match="in use by another job"), lease.hold(store):
        pass


def test_a_silent_owner_elsewhere_is_replaced_and_can_write_no_more(store):
    (store / ".lease/1").write(json.dumps({"token": "old", "host": "elsewhere"}).encode())
    old = Store(store, lease.Lease(store, 1, "old"))
    old.put_record("first", 1)
    with Store(store).hold() as new:
        with pytest.raises(OSError, match="no longer holds"):
            old.put_record("first", 2)
        assert new.record("first") == 1
