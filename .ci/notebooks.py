"""Run the course notebooks. With --write, store their fresh output."""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

os.environ["TQDM_DISABLE"] = "1"
os.environ.pop("MPLBACKEND", None)

for path in sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    stray = [output["text"] for output in outputs if output.get("name") == "stderr"]
    if stray:
        sys.exit(f"{path.name} has an unhandled warning: {stray[0]}")
    if "--write" in sys.argv:
        nbformat.write(notebook, path)
    print(f"ran {path.name}")
