"""The shipped files: the MJCF and everything computed offline."""

from pathlib import Path

FOLDER = Path(__file__).parent
