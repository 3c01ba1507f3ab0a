"""Run notebooks in a scratch folder and store their outputs: python notebooks/refresh.py [NOTEBOOK ...]"""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, startup_timeout=300, record_timing=False, store_widget_state=False).execute(
            cwd=folder
        )
    # Progress and warnings hold timings and paths of the machine; the summaries repeat the warnings.
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _is_transient(output)]
    nbformat.write(notebook, path)


def _is_transient(output: nbformat.NotebookNode) -> bool:
    return output.get("name") == "stderr" or any("widget" in kind for kind in output.get("data", {}))


if __name__ == "__main__":
    for each in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(each))
