"""Build a W&B workspace with the four metrics for each sweep of stored results."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from contract_lab.core.stored_format import METRICS
from contract_lab.reporting.grouping import studies
from contract_lab.reporting.stored import Stored, StoredError, load
from contract_lab.runner.destination import find_destination
from contract_lab.runner.schema import Tracking


def build_workspaces(stored: Stored, entity: str, project: str) -> list[Any]:
    """One view for each sweep, since W&B filters runs by view. A panel is absolute where the reference is zero."""
    import wandb_workspaces.reports.v2 as reports
    import wandb_workspaces.workspaces as workspaces

    views = []
    for study in studies(stored):
        zero = {name for run in study.runs for name in run.record.get("zero_reference", [])}
        keys = [f"abs_{name}" if name in zero else name for name in METRICS]
        panels = [reports.LinePlot(title=key, x="outer_step", y=[key], log_x=True, log_y=True) for key in keys]
        record = study.runs[0].record  # not by group, which WANDB_RUN_GROUP may have set
        filters = [workspaces.Config(key) == record[key] for key in ("sweep", "environment") if record[key]]
        only = workspaces.RunsetSettings(filters=workspaces.And(*filters))
        section = workspaces.Section(name=study.name, panels=panels, is_open=True)
        views.append(
            workspaces.Workspace(
                entity=entity, project=project, name=study.name, sections=[section], runset_settings=only
            )
        )
    return views


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="contract-lab-workspace", description=__doc__)
    parser.add_argument("folder", type=Path, help="of a job or a multirun")
    parser.add_argument("--entity", required=True, help="your W&B user or team")
    parser.add_argument("--project", default="contract-lab")
    parser.add_argument("--dry-run", action="store_true", help="list the views without saving them")
    args = parser.parse_args(argv)
    try:
        views = build_workspaces(load([args.folder]), args.entity, args.project)
    except ImportError:
        return _fail("wandb-workspaces is not installed; in the clone, run pip install '.[workspace]'.")
    except (StoredError, ValueError) as error:
        return _fail(str(error))
    if not args.dry_run and find_destination(Tracking(mode="online"), args.folder).mode != "online":
        return _fail("saving a workspace needs a W&B login; run `wandb login`, or add --dry-run.")
    for view in views:
        try:
            print(view.name, [panel.title for panel in view.sections[0].panels] if args.dry_run else view.save().url)
        except Exception as error:  # the client raises many kinds
            return _fail(f"W&B did not save the view {view.name!r}: {error}")
    return 0


def _fail(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return 2
