import contextlib
import logging
import os
import signal

import pytest
import torch

from contract_lab.core.process import owning_the_process


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """No account, no network, and one compilation cache for all workers, which starts empty."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        del os.environ[name]
    os.environ.update(
        CONTRACT_LAB_CACHE=str(shared / "cache"),
        NETRC=str(base / "no-netrc"),
        OMP_NUM_THREADS="1",
        WANDB_MODE="disabled",
        WANDB_ERROR_REPORTING="false",
        **{f"WANDB_{kind}_DIR": str(base / "wandb") for kind in ("CACHE", "CONFIG", "DATA")},
    )
    torch.set_num_threads(1)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command line in this process, from an empty folder. Returns the exit code and all that was printed."""
    from contract_lab.runner.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    # Under a job's own config Hydra points the root logger at this test's output, which closes with the test.
    root = logging.getLogger()
    level, known = root.level, list(root.handlers)

    def run(*args):
        code = main([str(arg) for arg in args])
        return code, "".join(capsys.readouterr())

    yield run
    signal.signal(signal.SIGTERM, handler)
    root.setLevel(level)
    for added in [x for x in root.handlers if x not in known]:
        root.removeHandler(added)
        added.close()


@pytest.fixture(autouse=True)
def alone(request):
    """A worker's own thread never calls torch, so the tests take the path of a program that has no other threads."""
    with contextlib.nullcontext() if request.node.get_closest_marker("threads") else owning_the_process():
        yield


@pytest.fixture
def no_summaries(monkeypatch):
    """Every shock gets an axis or a draw, even where the utilities read only their sum or their order."""
    monkeypatch.setattr("contract_lab.noise.choice.find_summary", lambda probes, part: None)


@pytest.fixture
def unread_kinks(monkeypatch):
    """Send kinked models down the smooth routes, as happens when Python's `if` hides their switches."""
    monkeypatch.setattr("contract_lab.routes.table.is_piecewise", lambda model: False)
