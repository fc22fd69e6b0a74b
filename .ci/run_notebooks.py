"""Execute the notebooks as Colab would, in a kernel that has imported NumPy already.

If this Python lacks jaxepi, the first notebook installs it from SOURCE.
"""

import argparse
import concurrent.futures
import importlib.util
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).resolve().parent.parent / "docs" / "notebooks"


def execute(path: Path, source: str) -> None:
    start, notebook = time.monotonic(), nbformat.read(path, as_version=4)
    first = notebook.cells[0]
    first.source = first.source.replace('SOURCE = ""', f"SOURCE = {source!r}")
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import numpy"))
    # In the project's folder, the kernel would find the package without installing it.
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=900).execute(cwd=folder)
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    lines = (line for output in outputs for line in output.get("text", "").splitlines())
    device = next((line for line in lines if line.startswith("Running on ")), None)
    if device is None:
        raise SystemExit(f"{path.name} does not say which device it runs on.")
    print(f"ok {path.name}: {device}, {time.monotonic() - start:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", nargs="?", default="", metavar="SOURCE")
    source, paths = parser.parse_args().source, sorted(NOTEBOOKS.glob("*.ipynb"))
    if importlib.util.find_spec("jaxepi") is None:
        execute(paths.pop(0), source)
    # The last takes longest.
    with concurrent.futures.ProcessPoolExecutor(2) as pool:
        for run in [pool.submit(execute, path, source) for path in reversed(paths)]:
            run.result()


if __name__ == "__main__":
    main()
