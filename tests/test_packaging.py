import subprocess
import sys
import tomllib
from fnmatch import fnmatch
from pathlib import Path

ROOT = Path(__file__).parents[1]


def folder_of(package, tops):
    parent, _, name = package.rpartition(".")
    return ROOT / tops[package] if package in tops else folder_of(parent, tops) / name


def test_the_package_offers_the_pipelines_names_and_imports_no_library(tmp_path):
    script = (
        "import sys, unsmear\n"
        "assert not {'numpy', 'dask', 'xarray'} & set(sys.modules)\n"
        "from unsmear import *\n"
        "names = ['__version__', *unsmear.pipeline.__all__]\n"
        "assert all(getattr(unsmear, n) is getattr(unsmear.pipeline, n) for n in names)\n"
        "assert set(names) <= set(dir(unsmear)) and restore is unsmear.restore"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_the_portable_tests_exist():
    for line in (ROOT / "tests/portable.txt").read_text().splitlines():
        file, _, test = line.partition("[")[0].partition("::")
        assert f"def {test}" in (ROOT / file).read_text(encoding="utf-8"), line


def test_no_source_or_data_file_drops_out_of_the_wheel():
    build = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    patterns = [pattern for patterns in build["package-data"].values() for pattern in patterns]
    folders = {folder_of(name, build["package-dir"]) for name in build["packages"]}
    assert all(folder.is_dir() for folder in folders)
    for top in build["package-dir"].values():
        for file in (ROOT / top).rglob("*"):
            if file.is_file() and "__pycache__" not in file.parts:
                assert file.parent in folders, f"list {file.parent} in pyproject.toml"
                assert any(fnmatch(file.name, pattern) for pattern in ["*.py", *patterns]), file
