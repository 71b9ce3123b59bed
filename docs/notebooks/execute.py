"""Runs the notebooks in place, keeping their results and figures but no progress bars."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbclient
import nbformat

for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False, store_widget_state=False)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [
                o for o in cell.outputs if "widget-view" not in str(list(o.get("data", {})))
            ]
    nbformat.write(notebook, path)
