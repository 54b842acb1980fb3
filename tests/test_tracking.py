import gzip
import json
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from helpers import QUIET, records
from wandb.proto import wandb_internal_pb2

from contract_lab.core.stored_format import METRICS
from contract_lab.reporting import stored
from contract_lab.runner.tracking import resolve_mode


def read_run(path):
    """The messages of a .wandb file: a 7-byte header, then a LevelDB-style log in blocks of 32 KiB."""
    data, position, pending, messages = path.read_bytes(), 7, b"", []
    while position + 7 <= len(data):
        room = 32768 - position % 32768
        if room < 7:
            position += room
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        pending += data[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):  # a whole message, or its last part
            messages.append(wandb_internal_pb2.Record.FromString(pending))
            pending = b""

    def values(items):
        return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}

    run = next(x.run for x in messages if x.HasField("run"))
    return {
        "group": run.run_group,
        "kind": run.job_type,
        "config": values(run.config.update),
        "rows": [values(x.history.item) for x in messages if x.HasField("history")],
        "exit": next(x.exit.exit_code for x in messages if x.HasField("exit")),
    }


def offline_runs(folder):
    return [read_run(path) for path in Path(folder).glob("wandb/offline-run-*/*.wandb")]


def test_the_four_metrics_come_back_from_offline_runs(cli, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")  # not logged in, so offline
    command = "environment=two_signals", "+sweep.grid.r=[0.001,1]", "solver=paper", "hydra.run.dir=out"
    code, printed = cli(*command)
    assert (code, "wandb sync" in printed) == (1, True)
    logged = offline_runs("out")
    points = sorted((x for x in logged if x["kind"] == "run"), key=lambda x: x["config"]["params"]["r"])
    assert [x["exit"] for x in points] == [1, 0]  # the flat one stalls
    for point, run in zip(points, stored.load([Path("out")]).runs, strict=True):
        assert point["group"] == "two_signals/r"
        assert point["config"]["solver"]["inner_steps"] == 50
        history = run.history["metrics"]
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
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    assert [resolve_mode(mode) for mode in ("auto", "offline")] == ["online", "offline"]


class FailingWandb(BaseHTTPRequestHandler):
    """Enough of W&B's server for two runs; then it answers 500 to everything."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = json.loads(gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body)
        query, variables, data = request.get("query", ""), request.get("variables") or {}, {}
        if "upsertBucket" in query:
            self.server.runs.add(variables["name"])
            project = {"id": "p", "name": "contract-lab", "entity": {"id": "e", "name": "team"}}
            data = {
                "upsertBucket": {"bucket": {"id": "b", "name": variables["name"], "project": project}, "inserted": True}
            }
        elif "viewer" in query:
            data = {"viewer": {"id": "v", "entity": "team", "username": "user", "flags": "{}", "teams": {"edges": []}}}
        elif "createRunFiles" in query:
            data = {"createRunFiles": {"runID": "b", "uploadHeaders": [], "files": []}}
        broken = len(self.server.runs - {None}) > 2
        if not broken:
            self.server.rows += request.get("files", {}).get("wandb-history.jsonl", {}).get("content", [])
        answer = json.dumps({"data": data}).encode()
        self.send_response(500 if broken else 200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), FailingWandb) as server:
        server.runs, server.rows = set(), []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.delenv("WANDB_MODE")
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        yield server
        server.shutdown()


def test_a_server_that_fails_part_way_costs_no_result(cli, server):
    code, printed = cli("sweep=insurance/ell", "wandb.timeout=6", QUIET, "hydra.run.dir=out")
    assert (code, "the rest was logged offline" in printed) == (0, True)
    assert [x["status"] for x in records("out")] == ["converged"] * 6
    assert all(name in json.loads(server.rows[0]) for name in METRICS)
    assert sorted(x["config"]["params"]["ell"] for x in offline_runs("out") if x["kind"] == "run") == [0.1, 1, 10, 100]
