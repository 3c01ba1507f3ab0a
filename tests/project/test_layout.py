from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_no_two_modules_share_a_name():
    names = Counter(path.name for path in (ROOT / "distcde").rglob("[!_]*.py"))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert {str(each) for each in folders if not (ROOT / "distcde" / each).is_dir()} == {
        "compatibility",
        "project",
    }
