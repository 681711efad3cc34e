import subprocess
import sys

import pytest

PROGRAM = """
import sys, numpy as np
from jaxlattice.numerics import routines
if {is_lost}:
    found = routines._alone
    routines._alone = lambda name: found(name + "_renamed")
matrix = np.array([[4, 2], [2, 10]], "f4")
upper = routines.routine("lapack", "potrf", matrix.dtype)(matrix)[0]
assert upper.dtype == "f4" and upper.tolist() == [[2, 1], [0, 3]]
product = routines.routine("blas", "gemm", np.dtype("f8"))(1, upper.T, upper)
assert product.dtype == "f8" and product.tolist() == matrix.tolist()
assert any(name.startswith("scipy.linalg") for name in sys.modules) == {is_lost}
import scipy.linalg
assert scipy.linalg.cholesky(matrix).tolist() == upper.tolist()
assert scipy.linalg._flapack.dpotrf is scipy.linalg.lapack.dpotrf
"""


@pytest.mark.parametrize("is_lost", [False, True], ids=["alone", "by the package"])
def test_routines_come_without_the_package_or_with_it_and_leave_it_whole(is_lost):
    subprocess.run([sys.executable, "-c", PROGRAM.format(is_lost=is_lost)], check=True)
