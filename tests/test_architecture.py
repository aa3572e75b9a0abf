"""Imports point one way: down the table in ``docs/architecture.md``."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_every_module_imports_only_from_below():
    table = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    order = re.findall(r"^\| `(\w+)/?` \|", table, re.MULTILINE)
    for path in (ROOT / "gpytorch_ar1").rglob("*.py"):
        module = path.relative_to(ROOT / "gpytorch_ar1").with_suffix("").parts[0]
        for node in ast.parse(path.read_text(encoding="utf-8")).body if module != "__init__" else []:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gpytorch_ar1"):
                imported = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert all(order.index(name) >= order.index(module) for name in imported), (
                    f"{module} imports {imported}"
                )
