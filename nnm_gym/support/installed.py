"""Tell the files of installed libraries from the user's own."""

import functools
import site
import sysconfig
from pathlib import Path


@functools.cache
def is_installed(file: str) -> bool:
    """Whether a file belongs to Python or to a library, wherever that is installed."""
    path = Path(file)
    usual = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    if any(map(path.is_relative_to, usual)):
        return True
    # A cluster's modules, and `pip install --target`, put libraries in other folders.
    return any(path.relative_to(folder).as_posix() in _listed_in(folder) for folder in path.parents)


@functools.cache
def _listed_in(folder: Path) -> frozenset[str]:
    """The files that installers say they have put in a folder."""
    from importlib.metadata import distributions  # this would triple the time of `import nnm_gym`

    records = (each.read_text("RECORD") or "" for each in distributions(path=[str(folder)]))
    return frozenset(line.partition(",")[0] for text in records for line in text.splitlines())
