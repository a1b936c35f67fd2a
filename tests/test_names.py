"""A class's name has one meaning in the whole package."""

import ast
from collections import Counter
from pathlib import Path

import unbiased_loo as ul


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in Path(ul.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert names["Folds"] == 1
    assert [name for name, count in names.items() if count > 1] == []
