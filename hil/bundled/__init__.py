"""The repository's `drivers` and `scenarios`, installed here so that a lab can use those names."""

from pathlib import Path

FOLDER = Path(__file__).parent
if not (FOLDER / "drivers").is_dir():  # a checkout, where they stand beside `hil`
    FOLDER = FOLDER.parents[1]
    __path__ = [str(FOLDER)]
