"""Which stored folders a job takes for its own."""

import dataclasses
import json
import shutil
from pathlib import Path

import pytest
from helpers import QUIET, ROOT, write

import contract_lab as cl
from contract_lab import environments
from contract_lab.runner import fingerprint, schema

FORMAT_1 = ("environment=logistic", "+sweep.grid.c=[0.2,0.5]", "statics=[c]", QUIET, "hydra.run.dir=old")


def with_new_key(cls):
    """The class as a later release might have it."""
    fields = [("novelty", tuple[float, ...], (1.0, 2.0))]
    later = dataclasses.make_dataclass(cls.__name__, fields, bases=(cls,), frozen=True, kw_only=True)
    later.__module__ = cls.__module__
    return later


@pytest.mark.parametrize("section", ["solver", "crn", "environment"])
def test_a_stored_job_resumes_after_a_key_is_added_unless_the_key_is_used(cli, monkeypatch, request, section):
    shutil.copytree(ROOT / "tests/data/format_1", "old")
    if section == "crn":
        monkeypatch.setitem(schema._SECTIONS, "crn", with_new_key(cl.Integration))
    else:
        module, name = (cl, "Newton") if section == "solver" else (environments, "Logistic")
        monkeypatch.setattr(module, name, with_new_key(getattr(module, name)))
    schema.locate.cache_clear()
    request.addfinalizer(schema.locate.cache_clear)
    code, printed = cli(*FORMAT_1, f"+{section}.novelty=[1,2]")
    assert (code, "0 of 2 run(s) to solve" in printed) == (0, True)
    code, printed = cli(*FORMAT_1, f"+{section}.novelty=[1,3]")
    assert (code, "another config" in printed) == (2, True)


def test_the_original_keys_still_name_their_classes():
    homes = {"settings": "core", "reference_choice": "evaluation"}
    for name, keys in fingerprint.original_keys().items():
        cls = schema.locate(f"contract_lab.{homes.get(name.split('.')[0], 'environments')}.{name}", "key")
        assert fingerprint.listed_as(cls) == name
        assert set(keys) <= {field.name for field in dataclasses.fields(cls)}


OWN_CODE = {
    "own/__init__.py": "",
    "own/part.py": "from .base import Base\n\ndef part():\n    import far_constants\n    return Base()\n",
    "own/base.py": "import numpy\nfrom contract_lab.environments.utilities import Sqrt as Base\n",
    "far_constants.py": "RATE = 1\n",
    "unrelated.py": "",
}


def test_an_edit_behind_a_nested_target_is_refused_wherever_it_is_imported_from(cli):
    for name, source in OWN_CODE.items():
        write(name, source)
    write("conf/environment/utility/own.yaml", "_target_: own.part.part")
    command = "--config-dir", "conf", "environment=moral_hazard", "environment/utility=own", "hydra.run.dir=out"
    command += QUIET, "solver.global_search=false", "solver.outer_steps=1", "reference.method=none"
    assert cli(*command)[0] == 1
    assert set(json.loads(Path("out/job.json").read_text())["sources"]) == {
        "own",
        "own.part",
        "own.base",
        "far_constants",
    }
    for name, source in OWN_CODE.items():
        write(name, source + "EDITED = True\n")
        code, printed = cli(*command)
        refused = (code, "earlier version of the model's code" in printed) == (2, True)
        assert refused == (name != "unrelated.py"), name
        write(name, source)


def test_an_edit_to_a_file_that_the_config_names_is_refused(cli):
    source = "from contract_lab.environments import Insurance\n\ndef model(file):\n"
    write("reads_data.py", source + "    with open(file) as data:\n        return Insurance(r=float(data.read()))\n")
    write("conf/environment/own.yaml", "_target_: reads_data.model\nfile: r.txt")
    codes = []
    for r in ("1", "1", "2"):
        write("r.txt", r)
        codes.append(cli("--config-dir", "conf", "environment=own", QUIET, "hydra.run.dir=out")[0])
    assert codes == [0, 0, 2]
