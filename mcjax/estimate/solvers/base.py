"""`Solver`, under the import path that it was released with."""

from mcjax._solvers import Solver as Solver
