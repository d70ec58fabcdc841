"""Run every notebook here, or those named, in a temporary folder. With --save, keep their outputs."""

import argparse
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb")))
parser.add_argument("--save", action="store_true")
arguments = parser.parse_args()

for path in arguments.notebooks:
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
    if arguments.save:
        # What goes to stderr is progress bars and the paths of this computer.
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        nbformat.write(notebook, path)
