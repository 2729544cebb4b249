"""Short commands are quick because of what they do not import."""

import re
import subprocess
import sys

import pytest

from tests.helpers import cli, write_study

SLOW_LIBRARIES = {"xarray", "dask", "scipy", "matplotlib", "numba"}
TABLE_LIBRARIES = {"pandas", "pyarrow"}  # pandas imports pyarrow


def list_imports(*words):
    """Run a command, and list the modules that it and its workers import, in order."""
    return re.findall(r"\| +([\w.]+)\n", cli(*words, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr)


@pytest.fixture(scope="module")
def imports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("imports")
    store = folder / "s.zarr"
    return {
        "run": list_imports("run", write_study(folder), "--out", store, "--workers", 1),
        "summary": list_imports("summary", store, "--format", "csv"),
        "status": list_imports("status", store),
    }


@pytest.mark.parametrize("command", ["run", "summary", "status"])
def test_a_short_command_imports_no_slow_library(imports, command):
    assert not SLOW_LIBRARIES.intersection(imports[command])


def test_status_imports_no_pandas(imports):
    assert not TABLE_LIBRARIES.intersection(imports["status"])


def test_a_run_imports_pandas_only_once_its_workers_have_started(imports):
    last_worker_import = max(at for at, name in enumerate(imports["run"]) if name == "mcsim.store.schema")
    assert not TABLE_LIBRARIES.intersection(imports["run"][:last_worker_import])
    assert imports["run"].count("pandas") == 1


def test_workers_import_no_pydantic(imports):
    for command, imported in imports.items():
        assert imported.count("mcsim.store.schema") == (2 if command == "run" else 1)
        assert imported.count("pydantic") == 1


@pytest.mark.parametrize("family", ["iv", "missing", "panel", "synth"])
def test_a_family_whose_studies_have_no_formula_does_not_import_formulaic(family):
    code = f"import sys, mcsim.models.{family}; print('formulaic' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_help_imports_no_numerical_library():
    code = "import sys, mcsim.cli.main; print(*sorted({'numpy', 'pandas', 'zarr', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"
