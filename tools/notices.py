"""Writes THIRD-PARTY-NOTICES.txt: the licences of the crates that the native module links.

With --check it only says whether the file is up to date.
"""

from __future__ import annotations

import json
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
TARGET = ROOT / "THIRD-PARTY-NOTICES.txt"
_LICENCE_FILE = re.compile(r"licen[sc]e|copying|notice|copyright", re.IGNORECASE)


def linked_crates() -> list[dict[str, Any]]:
    """Those of any platform, without build tools, macros and the crates of this project."""
    command = ["cargo", "metadata", "--locked", "--quiet", "--format-version", "1"]
    metadata = json.loads(subprocess.check_output(command, cwd=ROOT))
    crates = {crate["id"]: crate for crate in metadata["packages"]}
    needs = {node["id"]: node["deps"] for node in metadata["resolve"]["nodes"]}
    found, waiting = set(), list(metadata["workspace_members"])
    while waiting:
        for need in needs[waiting.pop()]:
            is_macro = any("proc-macro" in x["kind"] for x in crates[need["pkg"]]["targets"])
            is_linked = any(x["kind"] is None for x in need["dep_kinds"]) and not is_macro
            if is_linked and need["pkg"] not in found:
                found.add(need["pkg"])
                waiting.append(need["pkg"])
    outside = (crates[name] for name in found if crates[name]["source"])
    return sorted(outside, key=lambda crate: (crate["name"], crate["version"]))


def notices() -> str:
    lines = ["The native module of uadi-rs links these crates.", ""]
    users: dict[str, list[str]] = defaultdict(list)
    for crate in linked_crates():
        name, folder = f"{crate['name']} {crate['version']}", Path(crate["manifest_path"]).parent
        files = sorted(x for x in folder.iterdir() if x.is_file() and _LICENCE_FILE.match(x.name))
        # A crate that ships no text is credited by the authors that it names.
        authors = ", ".join(x.partition(" <")[0] for x in crate["authors"] if not files)
        lines.append(f"{name}: {crate['license']}" + (f", by {authors}" if authors else ""))
        for file in files:
            users[file.read_text(encoding="utf-8", errors="replace").strip()].append(name)
    for text, names in users.items():
        lines += ["", "=" * 100, f"From {', '.join(dict.fromkeys(names))}:", "", text]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    if "--check" not in sys.argv:
        TARGET.write_text(notices(), encoding="utf-8")
    elif TARGET.read_text(encoding="utf-8") != notices():
        sys.exit(f"{TARGET.name} is out of date; run tools/notices.py")
