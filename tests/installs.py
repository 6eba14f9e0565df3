"""Try the package as it is installed elsewhere, in a fresh environment outside the checkout.

packages: run the README's example from a built wheel, then from a git URL of the last commit.
floors:   run the tests on the oldest version of each dependency that pyproject.toml allows.
"""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def packages(folder, python, install):
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    (wheel,) = folder.glob("*.whl")
    for source in ([wheel], ["--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}"]):
        run(*install, *source, cwd=folder)
        home = Path(
            run(python, "-c", "import fortproxy as f; print(f.__file__)", cwd=folder).strip()
        )
        assert home.is_relative_to(folder) and home.with_name("py.typed").exists()
        assert "fPMR" in run(python, ROOT / "tests/examples.py", ROOT / "README.md", cwd=folder)
        print(f"The README's example runs from {source[-1]}")


def floors(folder, python, install):
    listed = re.search(
        r"^dependencies = \[(.*?)\]", (ROOT / "pyproject.toml").read_text(), re.M | re.S
    )
    pins = [f"{name}=={floor}" for name, floor in re.findall(r'"(.+?)>=([\d.]+)', listed[1])]
    pins.append("pyarrow<26")  # later ones need NumPy 2 without declaring it
    run(*install, *pins, f"{ROOT}[test]", cwd=folder)
    subprocess.run([python, "-m", "pytest", "-q", "-n", "2"], cwd=ROOT, check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch).resolve()
        venv.create(folder / "env", with_pip=True, symlinks=True)
        python = folder / "env/bin/python"
        install = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        {"packages": packages, "floors": floors}[sys.argv[1]](folder, python, install)
