"""A sweep is a folder of training runs, each in a subfolder seed-S."""

from pathlib import Path


def seed_folder(sweep: Path, seed: int) -> Path:
    return sweep / f"seed-{seed}"


def seed_folders(sweep: Path) -> list[Path]:
    """The subfolders of a sweep, in the order of their seeds."""
    folders = (each for each in sweep.glob("seed-*") if each.is_dir())
    return sorted(folders, key=lambda each: (len(each.name), each.name))
