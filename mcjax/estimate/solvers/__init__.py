"""The solvers, under the import path that they were released with."""

from mcjax._solvers import ML, MUSIC, NNLS, SOLVERS, SOMP, Classic, LeastSquares, Linear, Solver
