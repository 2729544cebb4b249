"""Experiment files, the bundled ones included."""

from pathlib import Path

from mcsim.study.errors import InputError, suggest
from mcsim.study.experiment import Experiment
from mcsim.study.settings import Settings, validated
from mcsim.study.tomlfile import TomlFile


def bundled_studies() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel carries the folder inside the package; a checkout has it beside the package.
    folder = package / "experiments" if (package / "experiments").is_dir() else package.parent / "experiments"
    return dict(sorted((path.stem, path) for path in folder.rglob("*.toml")))


def load(experiment: str | Path) -> Experiment:
    """Read an experiment file, or a bundled study by name. This imports the code that the file names."""
    path = Path(experiment).expanduser()
    if not path.is_file():
        bundled = bundled_studies()
        if str(experiment) not in bundled:
            nearby = sorted(str(other) for other in path.parent.glob("*.toml"))
            hint = "To continue a store, use `mcsim resume`. " if (path / "zarr.json").is_file() else ""
            raise InputError(
                f"{experiment} is not an experiment file or a bundled study. "
                f"{hint}{suggest(experiment, [*nearby, *bundled])}"
            )
        path = bundled[str(experiment)]
    file = TomlFile(path)
    with file.locating_problems():
        validated(Settings, file.content)
        loaded = Experiment(**file.content, folder=path.parent)
    loaded.file = path
    return loaded
