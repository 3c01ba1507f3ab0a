import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_no_two_modules_share_a_name():
    names = Counter(path.name for path in (ROOT / "distcde").rglob("[!_]*.py"))
    assert [name for name, count in names.items() if count > 1] == []


def nodes(folder):
    for path in (ROOT / "distcde" / folder).rglob("*.py"):
        yield from ((path.name, node) for node in ast.walk(ast.parse(path.read_text("utf-8"))))


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in nodes("") if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_procedures_yield_their_requests_and_never_wait_for_the_runner():
    calls = [
        (name, ast.unparse(node.func))
        for folder in ("effects", "estimands", "linear")
        for name, node in nodes(folder)
        if isinstance(node, ast.Call)
    ]
    waiting = {
        name
        for name, call in calls
        if call.endswith(("follow", "runner.map", "runner.reduce", "sample.columns"))
    }
    # These follow a procedure of their own: inside one task, and for the paper's simulations.
    assert waiting == {"fold_selection.py", "ate.py"}


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert {str(each) for each in folders if not (ROOT / "distcde" / each).is_dir()} == {
        "compatibility",
        "project",
    }
