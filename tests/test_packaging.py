import tomllib
from fnmatch import fnmatch
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_source_or_data_file_drops_out_of_the_wheel():
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    patterns = [pattern for patterns in build["package-data"].values() for pattern in patterns]
    folders = {ROOT / name.removeprefix("unsmear.").replace(".", "/") for name in build["packages"]}
    assert all(folder.is_dir() for folder in folders)
    for top in build["package-dir"].values():
        for file in (ROOT / top).rglob("*"):
            if file.is_file() and "__pycache__" not in file.parts:
                assert file.parent in folders, f"list {file.parent} in pyproject.toml"
                assert any(fnmatch(file.name, pattern) for pattern in ["*.py", *patterns]), file
