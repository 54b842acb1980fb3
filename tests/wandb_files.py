"""Read back what W&B stored offline."""

import json
import struct
from pathlib import Path

from wandb.proto import wandb_internal_pb2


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
        "id": run.run_id,
        "name": run.display_name,
        "sweep": run.sweep_id,
        "project": run.project,
        "staged": [
            item.local_path for x in messages if x.HasField("artifact") for item in x.artifact.manifest.contents
        ],
        "group": run.run_group,
        "kind": run.job_type,
        "config": values(run.config.update),
        "rows": [values(x.history.item) for x in messages if x.HasField("history")],
        "exit": next(x.exit.exit_code for x in messages if x.HasField("exit")),
    }


def offline_runs(folder):
    return [read_run(path) for path in Path(folder).glob("**/wandb/offline-run-*/*.wandb")]
