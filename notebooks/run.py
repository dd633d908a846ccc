"""Execute the notebooks in place: all of them, or those named."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent


def execute(notebook):
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    for cell in notebook.cells:
        # Warnings and progress bars name this machine's paths and timings.
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb")):
        nbformat.write(execute(nbformat.read(path, as_version=4)), path)
        print(f"Executed {path.name}")
