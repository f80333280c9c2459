"""The folders import each other only in the order that docs/architecture.md gives."""

import ast
import re

from helpers import ROOT

PACKAGE = ROOT / "odl_pixeldriven"


def imports():
    """Yield each file's folder, the folder and the names that it imports, and if at the top."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        tree = ast.parse(path.read_text("utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                names = [alias.name for alias in node.names]
                yield parts[0], node.module.partition(".")[0], names, node in tree.body


def test_no_import_runs_upward_hides_in_a_function_or_takes_a_private_name():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    rows = page[page.index("| in `odl_pixeldriven/`") :].partition("\n\n")[0].splitlines()[2:]
    rank = {
        name: number
        for number, row in enumerate(rows)
        for name in re.findall(r"`(\w+)(?:/|\.py)`", row.split("|")[1])
    }
    found = [entry for entry in imports() if entry[0] != "__init__"]
    assert len(found) > 300
    for folder, other, names, is_at_top in found:
        if names in (["transform_for_scan"], ["Scanner"]):  # for the constructor `from_scan`
            continue
        assert rank[folder] <= rank[other], (folder, other)
        assert is_at_top, (folder, other)
        assert not any(name.startswith("_") for name in names), (folder, names)
