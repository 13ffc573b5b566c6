"""Where one sampler's trials come from: its boards, the signal's models, and any functions."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from mcjax._sampler import Sampler
from mcjax._sampler.tolerances import Tolerances
from mcjax._signals import (
    Function,
    Signal,
    SignalDraw,
    centred,
    has_function,
    quickest_draw,
    signals_in,
    whole_draw,
)
from mcjax._study.boards import Boards
from mcjax._study.engines import FunctionSamples, ModelSamples
from mcjax._study.functions import functions_program
from mcjax._study.request import Request
from mcjax._support.program import Program


class Source:
    """A study has one, or one for each kind of sensor in its network. It lives on the host."""

    def __init__(
        self, request: Request, sampler: Sampler | Tolerances, signal: Signal, traced: bool
    ) -> None:
        self.engine = request.engine
        self.boards = Boards.of(sampler, request.length)
        self.signal = signal
        self.models = signal._select(functions=False)
        self.functions: Program | None = None
        if has_function(signal):
            self._add_functions(request.key, traced)
        if self.boards.usual.bits is not None:
            is_complex = self.functions is not None and jnp.iscomplexobj(self.functions.result)
            self.boards.usual.check_input(self.models.real and not is_complex)

    def _add_functions(self, key: PRNGKeyArray, traced: bool) -> None:
        schedule = self.boards.schedule
        if not schedule.on_grid:
            self.signal = centred(self.signal)
            functions = (part for part in signals_in(self.signal) if isinstance(part, Function))
            schedule = schedule.fitted_to(min(each.available(key) for each in functions))
            self.boards = self.boards._replace(schedule=schedule)
        self.functions = functions_program(self.signal, key, schedule.samples, traced)

    def _draw(self) -> SignalDraw:
        draw = whole_draw if self.engine == "samples" else quickest_draw
        return draw(self.models, self.boards.schedule)

    def working_samples(self) -> int:
        """About how many a trial holds. It builds no tables, since those may not fit in memory."""
        whole = 0 if self.functions is None else 2 * self.boards.schedule.samples
        return jax.eval_shape(lambda: self._draw()).working_samples + whole

    def samples(self, bins: tuple[int, ...]) -> ModelSamples:
        """Its engine, which measures the spectrum of any functions in each of these `bins`."""
        if self.functions is None:
            return ModelSamples(self._draw(), self.boards)
        return FunctionSamples(self._draw(), self.boards, self.functions, bins)
