import gzip
import json
import os
import re
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml
from helpers import QUIET, ROOT, records, run, write
from wandb_files import offline_runs

from contract_lab.core.stored_format import METRICS
from contract_lab.reporting import stored
from contract_lab.runner.destination import find_destination
from contract_lab.runner.schema import Tracking

WANDB = [sys.executable, "-m", "wandb"]
SWEEP_FILE = ROOT / "conf/wandb_sweep.yaml"


def resolve_mode(mode):
    return find_destination(Tracking(mode=mode), Path()).mode


def test_the_four_metrics_come_back_from_offline_runs(cli, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")  # not logged in, so offline
    command = "environment=two_signals", "+sweep.grid.r=[0.001,1]", "solver=paper", "hydra.run.dir=out"
    code, printed = cli(*command)
    assert (code, "wandb sync" in printed) == (1, True)
    logged = offline_runs("out")
    points = sorted((x for x in logged if x["kind"] == "run"), key=lambda x: x["config"]["params"]["r"])
    assert [x["exit"] for x in points] == [1, 0]  # the flat one stalls
    for point, kept in zip(points, stored.load([Path("out")]).runs, strict=True):
        assert point["group"] == "two_signals/r"
        assert point["config"]["solver"]["inner_steps"] == 50
        history = kept.history["metrics"]
        assert [row["outer_step"] for row in point["rows"]] == history["step"]
        assert all([row[name] for row in point["rows"]] == history[name] for name in METRICS)
    (summary,) = (x for x in logged if x["kind"] == "summary")
    assert {key.split(".")[0] for key in summary["rows"][0]} >= {"summary", "figure"}
    cli(*command)
    assert len(offline_runs("out")) == 3  # nothing is logged twice


def test_it_is_online_only_when_logged_in_and_can_be_switched_off(cli, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    assert [resolve_mode(mode) for mode in ("auto", "online")] == ["offline", "offline"]
    assert cli("wandb.mode=disabled", QUIET, "hydra.run.dir=out")[0] == 0
    assert not Path("out/wandb").exists()
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1")  # nothing is sent
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    assert [resolve_mode(mode) for mode in ("auto", "offline")] == ["online", "offline"]


class Wandb(BaseHTTPRequestHandler):
    """Enough of W&B's server to log runs and feed an agent. After `capacity` runs it answers 500 to everything."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = json.loads(gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body)
        self.server.requests += 1
        data = self.answer(request.get("query", ""), request.get("variables") or {})
        broken = len(self.server.runs) > self.server.capacity
        if not broken:
            self.server.rows += request.get("files", {}).get("wandb-history.jsonl", {}).get("content", [])
        answer = json.dumps({"data": data}).encode()
        self.send_response(500 if broken else 200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def answer(self, query, variables):
        if "upsertBucket" in query:
            if variables["name"] and variables["project"]:
                self.server.runs.setdefault((variables["project"], variables["name"]), variables)
            project = {"id": "p", "name": variables["project"], "entity": {"id": "e", "name": "team"}}
            return {
                "upsertBucket": {"bucket": {"id": "b", "name": variables["name"], "project": project}, "inserted": True}
            }
        if "createAgent" in query:
            return {"createAgent": {"agent": {"id": "agent"}}}
        if "agentHeartbeat" in query:
            commands, self.server.commands = self.server.commands, []
            return {"agentHeartbeat": {"agent": {"id": "agent"}, "commands": json.dumps(commands)}}
        if "sweep(" in query:
            sweep = {
                "id": "s",
                "name": "s",
                "state": "RUNNING",
                "config": SWEEP_FILE.read_text(),
                "runs": {"edges": []},
            }
            return {"project": {"sweep": sweep}}
        if "viewer" in query:
            return {"viewer": {"id": "v", "entity": "team", "username": "user", "flags": "{}", "teams": {"edges": []}}}
        if "createRunFiles" in query:
            return {"createRunFiles": {"runID": "b", "uploadHeaders": [], "files": []}}
        return {}

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch):
    """Logged in to a server on loopback."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Wandb) as server:
        server.runs, server.rows, server.commands, server.requests, server.capacity = {}, [], [], 0, 99
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.delenv("WANDB_MODE")
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        yield server
        server.shutdown()


def test_a_server_that_fails_part_way_costs_no_result(cli, server):
    server.capacity = 2
    code, printed = cli("sweep=insurance/ell", "wandb.timeout=6", QUIET, "hydra.run.dir=out")
    assert (code, "the rest was logged offline" in printed) == (0, True)
    assert [x["status"] for x in records("out")] == ["converged"] * 6
    assert all(name in json.loads(server.rows[0]) for name in METRICS)
    assert sorted(x["config"]["params"]["ell"] for x in offline_runs("out") if x["kind"] == "run") == [0.1, 1, 10, 100]


@pytest.mark.parametrize(("command", "kept"), [("disabled", 0), ("offline", 1)])
def test_wandbs_own_switches_stop_the_upload(cli, server, tmp_path, command, kept):
    assert run([*WANDB, command], tmp_path).returncode == 0
    assert cli(QUIET, "hydra.run.dir=out", "hydra.job.chdir=true")[0] == 0
    assert (server.requests, len(offline_runs("out")), Path("out/wandb").exists()) == (0, kept, bool(kept))


def test_a_self_hosted_login_and_its_project_are_found(server, monkeypatch, tmp_path):
    address = os.environ["WANDB_BASE_URL"]
    write(tmp_path / "settings", f"[default]\nbase_url = {address}\nproject = theirs\n")
    write(tmp_path / "netrc", f"machine {address.removeprefix('http://')}\n login user\n password {'0' * 40}\n")
    for name, value in (("WANDB_CONFIG_DIR", tmp_path), ("NETRC", tmp_path / "netrc")):
        monkeypatch.setenv(name, str(value))
    for name in ("WANDB_BASE_URL", "WANDB_API_KEY"):
        monkeypatch.delenv(name)
    place = find_destination(Tracking(), tmp_path)
    assert (place.mode, place.server, place.project) == ("online", address, "theirs")
    assert find_destination(Tracking(project="mine"), tmp_path).project == "mine"


def test_a_run_goes_once_to_each_new_destination(cli, server):
    sent = []
    for more in (["wandb.mode=offline"], ["wandb.mode=online"], ["wandb.project=other"], []):
        assert cli(QUIET, "hydra.run.dir=out", *more)[0] == 0
        sent.append(len(server.rows))
    assert [project for project, _ in server.runs] == ["contract-lab", "other"]
    assert sent == [0, sent[1], 2 * sent[1], 2 * sent[1]]
    assert sent[1] > 0


@pytest.mark.parametrize("grid", [["+sweep.grid.c=[1,2]"], ["-m", "environment.c=1,2"]], ids=["grid", "multirun"])
def test_an_agents_run_id_goes_to_one_run(cli, monkeypatch, grid):
    for name, value in {"MODE": "offline", "SWEEP_ID": "s", "RUN_ID": "x"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    assert cli(*grid, QUIET, "hydra.run.dir=out", "hydra.sweep.dir=out")[0] == 0
    logged = offline_runs("out")
    assert len({x["id"] for x in logged}) == len({x["name"] for x in logged}) == len(logged) >= 3
    (trial,) = (x for x in logged if x["sweep"])
    assert (trial["id"], trial["sweep"]) == ("x", "s")
    assert trial["rows"][-1]["objective"] == pytest.approx((0.5 / 1.01 + 0.25 / 1.02) / 2)


def test_a_real_agent_runs_the_shipped_sweep_file(server, monkeypatch, tmp_path):
    sweep = yaml.safe_load(SWEEP_FILE.read_text())
    chosen = {key: {"value": 0.25} for key in sweep["parameters"]}
    server.commands = [{"type": "run", "run_id": "trial1", "program": sweep["program"], "args": chosen}]
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    done = run([*WANDB, "agent", "--count", "1", "team/search/s"], tmp_path)
    assert done.returncode == 0, done.stderr
    (record,) = records(next(tmp_path.glob("outputs/*/*")))
    assert list(server.runs) == [("search", "trial1")]
    sent = server.runs["search", "trial1"]
    assert (sent["sweep"], json.loads(sent["config"])["environment.c"]["value"]) == ("s", 0.25)
    assert json.loads(server.rows[-1])[sweep["metric"]["name"]] == record["u1"]


def test_wandbs_variables_are_obeyed_and_the_hint_can_be_pasted(cli, monkeypatch, tmp_path):
    for name, value in {"MODE": "offline", "NAME": "mine", "RUN_GROUP": "team", "DIR": "my logs"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    code, printed = cli("-m", "environment.c=1,2", QUIET, "hydra.sweep.dir=out")
    logged = sorted((x["name"], x["group"]) for x in offline_runs("my logs"))
    assert (code, logged) == (0, [(f"mine holmstrom_milgrom seed=0 environment.c={c}", "team") for c in (1, 2)])
    pasted = re.findall(r"wandb sync (.*)", printed)[-1]
    listed = run(["sh", "-c", f"printf '%s\\n' {pasted}"], tmp_path).stdout.splitlines()
    assert sorted(listed) == sorted(map(str, tmp_path.glob("my logs/wandb/offline-run-*")))


def test_the_summarys_table_needs_no_writable_home(cli, monkeypatch, tmp_path):
    write("home", "a file, so that not even root can write below it")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("WANDB_MODE", "offline")
    for name in ("WANDB_DATA_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "XDG_DATA_HOME", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    assert cli("+sweep.grid.c=[1,2]", QUIET, "wandb.max_runs=0", "hydra.run.dir=out")[0] == 0
    ((staged,),) = (x["staged"] for x in offline_runs("out"))
    assert Path(staged).is_relative_to(tmp_path / "out")
    assert len(json.loads(Path(staged).read_text())["data"]) == 2
