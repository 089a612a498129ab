"""Execute the notebooks in place, or those named: `make notebooks`. A warning counts as failure."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config


def execute(path: Path) -> None:
    print(path.name, flush=True)
    notebook = nbformat.read(path, as_version=4)
    # Sockets in files open no port. Kernels that start together would pick the same file names.
    with TemporaryDirectory() as folder:
        NotebookClient(
            notebook,
            config=Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}}),
            record_timing=False,
            store_widget_state=False,
            coalesce_streams=True,
        ).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                sys.exit(f"{path.name} warned:\n{output.text}")
    notebook.metadata.language_info = {"name": "python"}  # The rest varies with the machine.
    nbformat.write(notebook, path)


if __name__ == "__main__":
    paths = map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")))
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(execute, paths))
