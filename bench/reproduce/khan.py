"""The gene expression data of Khan et al. (Nature Medicine 7, 2001), from the wheel of ISLP."""

import functools
import subprocess
import sys
import zipfile

import numpy as np

from bench import ROOT

_VERSION = "0.6.0"
CREDIT = f"""the tumour data of Khan et al. (*Nature Medicine* 7, 2001), as shipped in the package
`ISLP` {_VERSION} of James, Witten, Hastie, Tibshirani and Taylor"""


@functools.cache
def expression() -> np.ndarray:
    """83 samples by 2308 genes. The wheel is downloaded once, and never installed."""
    folder, pattern = ROOT / "build" / "data", f"[iI][sS][lL][pP]-{_VERSION}-*.whl"
    if not any(folder.glob(pattern)):
        options = "--quiet", "--no-deps", "--only-binary=:all:", f"--dest={folder}"
        command = sys.executable, "-m", "pip", "download", *options, f"ISLP=={_VERSION}"
        subprocess.run(command, check=True)
    with zipfile.ZipFile(next(folder.glob(pattern))) as wheel:
        parts = (wheel.read(f"ISLP/data/Khan_x{part}.csv").decode() for part in ("train", "test"))
        return np.vstack([np.loadtxt(part.splitlines()[1:], delimiter=",") for part in parts])


def correlations(n: int) -> np.ndarray:
    """Of the n genes that vary most."""
    genes = expression()
    return np.corrcoef(genes[:, np.argsort(-genes.var(axis=0), kind="stable")[:n]], rowvar=False)
