"""Run all tutorials, or those that are named, from top to bottom, and save them with their outputs."""

import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent

for path in [FOLDER / f"{name}.ipynb" for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb")):
    notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
    with tempfile.TemporaryDirectory() as empty:
        NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute(cwd=empty)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in (output for output in cell.outputs if output.output_type == "stream"):
            # Progress bars and the paths in warnings say nothing to a reader.
            lines = (line.rsplit("\r", 1)[-1] for line in output.text.split("\n"))
            output.text = "".join(
                re.sub(r"^\S+\.py:\d+: |^INFO:scgenot:", "", line) + "\n"
                for line in lines
                if line.strip() and not re.search(r"%\||tqdm|IProgress", line)
            )
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - started:.0f} s")
