"""Read and write the files that describe a release, in a folder named after it."""

import json
from pathlib import Path

FOLDER = Path(__file__).parent / "releases"
RELEASES = sorted(path.name for path in FOLDER.glob("*") if path.is_dir())


def read(release, name):
    return json.loads((FOLDER / release / f"{name}.json").read_text())


def write(release, name, record):
    """Write JSON with one line for each entry of each section, so that diffs are easy to read."""
    sections = [
        f"  {json.dumps(title)}: {{"
        + ",".join(f"\n    {json.dumps(key)}: {json.dumps(v)}" for key, v in section.items())
        + "\n  }"
        for title, section in record.items()
    ]
    (FOLDER / release).mkdir(parents=True, exist_ok=True)
    (FOLDER / release / f"{name}.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
