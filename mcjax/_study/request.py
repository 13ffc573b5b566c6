"""What a study is asked for: its trials, and the methods to measure on them."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, Self, TypeGuard, TypeVar

from jaxtyping import ArrayLike, PRNGKeyArray

from mcjax._estimate.solvers import Solver
from mcjax._sampler import Sampler
from mcjax._sampler.delay import Delay, Ideal
from mcjax._sampler.tolerances import Tolerances
from mcjax._signals import Signal
from mcjax._study.functions import StatisticFunction, takes_sampler
from mcjax._support.checks import as_key, check_int, probability, sample_rate

ENGINES = ("direct", "samples", "wishart")
Solving = str | Solver | Callable[..., object]  # a solver, its name, or a user's estimator
Given = TypeVar("Given")


class Request(NamedTuple):
    """The arguments of `simulate` that say which trials to run, and where."""

    key: PRNGKeyArray
    signal: Signal
    pattern: Sampler | Tolerances
    length: int
    trials: int
    fs: ArrayLike | None = 1.0
    assume: Sampler | None = None
    keep: bool = False
    truth: ArrayLike | None = None
    engine: str = "direct"
    chunk: int | None = None
    devices: Sequence[object] | None = None
    rtol: float | None = None

    def checked(self) -> Self:
        if self.engine not in ENGINES:
            raise ValueError(
                f"unknown engine {self.engine!r}: choose 'direct', 'samples' or 'wishart'"
            )
        return self._replace(
            fs=sample_rate(self.fs),
            length=check_int("length", self.length),
            trials=check_int("trials", self.trials, most=2**31 - 1),
            key=as_key(self.key),
            keep=bool(self.keep),
            chunk=None if self.chunk is None else check_int("chunk", self.chunk),
            rtol=None if self.rtol is None else probability("rtol", self.rtol),
        )


class Method(NamedTuple):
    """What to run on each trial, as the user named it."""

    solver: Solving = "ls"
    delay: Delay = Ideal()  # of no use to a user's estimator
    statistic: StatisticFunction | None = None
    is_scored: bool = True  # whether its errors are wanted, as a detector's are not


def is_estimator(solver: object) -> TypeGuard[Callable[..., object]]:
    """Whether it is a user's function of the samples, and not a solver."""
    return callable(solver) and not isinstance(solver, Solver | type)


def either(solver: Given | str, estimator: Given | None) -> Given | str:
    """The one of these two arguments that was given. Each takes solvers and estimators alike."""
    if estimator is None:
        return solver
    if not isinstance(solver, str) or solver != "ls":
        raise ValueError(
            "an estimator takes the place of delay and solver: give solver or estimator"
        )
    return estimator


def check_used(solvers: Collection[Solving], delay: Delay, assume: Sampler | None) -> None:
    """Refuse a `delay` or an `assume` that nothing would read."""
    estimators = [each for each in solvers if is_estimator(each)]
    if len(estimators) < len(solvers):
        return
    if not isinstance(delay, Ideal):
        raise ValueError("an estimator takes the place of delay and solver: choose them in it")
    if assume is not None and not any(map(takes_sampler, estimators)):
        raise ValueError("this estimator would ignore assume: define it as estimator(y, sampler)")
