import json
import os
import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))
# What each notebook must have found, even at its small size.
CLAIMS = {
    "1-tour": "distcde.load('fit.nc').equals(fit) and Path('screening.html').exists()",
    "2-401k": "len(studies) == 4 and all(each.ate.notnull().all() for each in studies.values())",
    "3-densities": "'split' in fit.cde.selected and evaluation.coverage.sel(interval=0.9) > 0.8",
    "4-cluster": "'gene_3' in fit.cde.selected and again.equals(fit) and not store.exists()",
    "5-quantiles": "found.qte.notnull().all() and found.cdf_effect.sizes['point'] == 1",
    "6-panel": "hours.event_study.sel(event_time=0, statistic='ci_lower') > 10",
    "7-genotypes": "fit.cde.selected == ['sex', '1:3'] and not path.exists()",
}
# A full %reset would take __spec__ too, without which no worker process can start.
FORGET = "%reset_selective -f ^[A-Za-z]"


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One kernel serves all notebooks, as starting one costs more than running them."""
    elsewhere = ("DASK_GATEWAY__", "DASK_SCHEDULER_ADDRESS", "MPLBACKEND")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(elsewhere)}
    manager = KernelManager()
    manager.start_kernel(
        cwd=tmp_path_factory.mktemp("notebooks"), env=environment | {"DISTCDE_NOTEBOOK_SIZE": "small"}
    )
    yield manager
    manager.shutdown_kernel()


def plots_in(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_small_size(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    stored_plots = plots_in(notebook)
    claim = f"from pathlib import Path\nassert {CLAIMS[path.stem]}"
    notebook.cells = [
        nbformat.v4.new_code_cell(FORGET),
        *notebook.cells,
        nbformat.v4.new_code_cell(claim),
    ]
    runner = NotebookClient(notebook, km=kernel, timeout=600, startup_timeout=300)
    try:
        runner.execute()
    finally:
        if runner.kc is not None:
            runner.kc.stop_channels()
    assert plots_in(notebook) == stored_plots > 0


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_stored_outputs_are_complete_and_name_no_machine(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for output in (output for cell in cells for output in cell.outputs):
        output.get("data", {}).pop("image/png", None)
        assert output.output_type != "error"
        assert not re.search(r"(?<![\w<])/\w+/\w|127\.0\.0\.1", json.dumps(output))
