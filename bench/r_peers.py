"""R's estimators, in the form of `peers`. One R process serves them all.

On Debian: apt install r-cran-logspline r-cran-ks r-cran-mclust
"""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .peers import Gaussians


@functools.cache
def _process():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    return subprocess.Popen(["R", "--vanilla", "--no-echo"], text=True, **pipes)


def evaluate(code, x):
    """The numbers that an R expression in the matrix `x` comes to."""
    with tempfile.TemporaryDirectory() as folder:
        given, answer = Path(folder, "x"), Path(folder, "answer")
        np.asarray(x, float).tofile(given)
        read = f"matrix(readBin('{given}', 'double', {x.size}), ncol={x.shape[1]}, byrow=TRUE)"
        write = f"writeBin(as.double({{{code}}}), '{answer}')"
        r = _process()
        print(
            f"set.seed(0); x <- {read}; try({write}); cat('\\ndone\\n')", file=r.stdin, flush=True
        )
        if "done\n" not in r.stdout or not answer.exists():
            raise RuntimeError("R failed.")
        return np.fromfile(answer)


def logspline(x, bounds):
    low, high = bounds[0]
    places = f"c(seq({low!s}, {high!s}, length.out=4000), quantile(x, seq(0, 1, length.out=2000)))"
    fit = f"logspline::logspline(x[, 1], lbound={low!s}, ubound={high!s}, error.action=2)"
    mesh, values = evaluate(
        f"m <- sort({places}); c(m, logspline::dlogspline(m, {fit}))", x
    ).reshape(2, -1)
    return lambda points: np.interp(points[:, 0], mesh, values, 0, 0)


def ks(x, bounds):
    """The plug-in bandwidth, a full matrix beyond 1D."""
    dim = x.shape[1]
    matrix = evaluate("ks::hpi(x[, 1])^2" if dim == 1 else "ks::Hpi(x)", x)
    return Gaussians(np.ones(len(x)), x, matrix.reshape(dim, dim))


def mclust(x, bounds):
    """Up to 16 components: spherical or full, and equal or varying."""
    dim = x.shape[1]
    models = "'E', 'V'" if dim == 1 else "'EII', 'VII', 'EEE', 'VVV'"
    shapes = "rep_len(p$variance$sigmasq, length(p$pro))" if dim == 1 else "p$variance$sigma"
    fit = f"library(mclust); p <- Mclust(x, 1:16, c({models}), verbose=FALSE)$parameters"
    found = evaluate(f"{fit}; c(p$pro, p$mean, {shapes})", x)
    count = len(found) // (1 + dim + dim * dim)
    weights, means, covariances = np.split(found, [count, count * (1 + dim)])
    return Gaussians(weights, means.reshape(count, dim), covariances.reshape(count, dim, dim))


def available(*peers):
    """Those of the peers whose package is installed, by name. The others get a note."""
    found = {}
    for peer in peers:
        probe = f"requireNamespace('{peer.__name__}', quietly=TRUE)"
        if shutil.which("R") and evaluate(probe, np.zeros((1, 1)))[0]:
            found[peer.__name__] = peer
        else:
            print(f"Skipped: {peer.__name__}, which needs R and its package of that name.")
    return found
