"""The studies that have a theory, in PyTorch and in CuPy, each as fast as its tools allow.

They use mcjax's method: float32 without TF32, only the kept samples, and a factor of each DFT bin's
covariance for coloured noise. The totals stay on the device until the end. On a CPU, NumPy stands
in for CuPy.
"""

import time
from functools import partial

import numpy as np

from benchmarks.peers import plain

BATCH_SAMPLES = 2**26  # drawn at once on a card


class Arrays:
    """Written for NumPy's interface, which PyTorch nearly shares."""

    def __init__(self, work, batch):
        self.work, self.batch, self.channels = work, batch, len(work.offsets)
        tables = plain.Tuned(work)
        self.factors = None if tables.factors is None else self.send(tables.factors)
        self.bank = None if tables.bank is None else self.send(tables.bank)
        self.ramp = self.send(tables.ramp)
        self.given = None if work.given is None else self.send(work.given)

        a, b, inverse = plain.pseudoinverse(work)
        power = 2 if work.given is None else 1  # each drawn part has unit power
        real, imag = np.split(inverse.T / (power * work.length), 2)
        # The products of the parts, as [part, a, part, b], and those of the complex samples
        by_parts = np.zeros((2, self.channels, 2, self.channels, work.period), "f4")
        by_parts[0, a, 0, b] = by_parts[1, a, 1, b] = real
        by_parts[1, a, 0, b], by_parts[0, a, 1, b] = imag, -imag
        whole = np.zeros((self.channels, self.channels, work.period), "c8")
        whole[a, b] = real - 1j * imag
        self.weights_by_parts = self.send(by_parts.reshape(-1, work.period))
        self.weights = self.send(whole.reshape(-1, work.period))

    def records(self):
        if self.given is not None:
            return self.given
        if self.factors is None:
            return self.complex_normals(self.batch, self.channels, self.work.length)
        white = self.complex_normals(len(self.factors), self.batch, self.channels)
        bins = self.xp.moveaxis(white @ self.factors, 0, -1)
        return self.xp.fft.ifft(bins, norm="ortho")[..., : self.work.length]

    def parts(self, z):
        return self.xp.concatenate([z.real, z.imag], axis=1)

    def aligned(self):
        y = self.records()
        return y if self.work.matrix is not None else self.xp.fft.fft(y) * self.ramp

    def aligned_parts(self):
        if self.work.matrix is not None and self.factors is None:
            return self.normals(self.batch, 2 * self.channels, self.work.length)
        if self.bank is None:
            return self.parts(self.aligned())
        if self.given is None and self.factors is None:
            return self.filtered(self.normals(self.batch, 2 * self.channels, self.work.length))
        return self.filtered(self.parts(self.records()))

    def by_real_product(self):
        z = self.aligned_parts()
        return self.sums((z @ z.swapaxes(1, 2)).reshape(len(z), -1) @ self.weights_by_parts)

    def by_complex_product(self):
        z = self.aligned()
        return self.sums(((z @ z.conj().swapaxes(1, 2)).reshape(len(z), -1) @ self.weights).real)

    def sums(self, psd):
        psd = self.widened(psd)
        return self.xp.stack([psd.sum(0), (psd * psd).sum(0)])

    def forms(self):
        return [self.by_real_product, *([self.by_complex_product] if self.bank is None else [])]

    def fastest(self):
        """A function from a number of trials to their mean and variance, in the best form."""

        def run(form, trials):
            total = sum(form() for _ in range(trials // self.batch))
            mean, square = self.fetch(total) / trials
            return mean, (square - mean**2) * trials / (trials - 1)

        def seconds(candidate):
            candidate(self.batch)
            start = time.perf_counter()
            candidate(2 * self.batch)
            return time.perf_counter() - start

        return min((partial(run, form) for form in self.forms()), key=seconds)


class NumPy(Arrays):
    xp, send, fetch = np, staticmethod(np.asarray), staticmethod(np.asarray)

    def __init__(self, work, batch):
        self.generator = self.xp.random.default_rng(0)
        super().__init__(work, batch)

    def normals(self, *shape):
        return self.generator.standard_normal(shape, dtype="f4")

    def complex_normals(self, *shape):
        return self.normals(*shape[:-1], 2 * shape[-1]).view("c8")

    def widened(self, x):
        return x.astype("f8")

    def filtered(self, planes):
        return plain.Tuned.filtered(self, planes)


class CuPy(NumPy):
    def __init__(self, work, batch):
        import cupy  # which uses TF32 only if CUPY_TF32 is set

        self.xp, self.send, self.fetch = cupy, cupy.asarray, cupy.asnumpy
        super().__init__(work, batch)
        self.generator = cupy.random.RandomState(
            0, cupy.cuda.curand.CURAND_RNG_PSEUDO_PHILOX4_32_10
        )
        if self.bank is not None:
            rows, taps = self.bank.shape
            code = f"""
                unsigned time = unsigned(i) % {work.length};
                unsigned row = unsigned(i) / {work.length} % {rows};
                z = 0;
                for (int tap = 0; tap < {taps}; tap++)
                    if (tap <= time) z += bank[row * {taps} + tap] * y[i - tap];
            """
            self.filter = cupy.ElementwiseKernel("raw T y, raw T bank", "T z", code, "fir")

    def filtered(self, planes):
        return self.filter(planes.ravel(), self.bank.ravel(), self.xp.empty_like(planes))


class Torch(Arrays):
    def __init__(self, work, batch, device):
        import torch

        torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = False
        torch.manual_seed(0)
        self.xp, self.device = torch, device
        super().__init__(work, batch)

    def send(self, array):
        return self.xp.tensor(np.ascontiguousarray(array), device=self.device)

    def fetch(self, tensor):
        return tensor.cpu().numpy()

    def normals(self, *shape):
        return self.xp.randn(shape, device=self.device)

    def complex_normals(self, *shape):
        return self.xp.view_as_complex(self.normals(*shape, 2))

    def widened(self, x):
        return x.double()

    def filtered(self, planes):
        rows, taps = self.bank.shape
        kernels = self.bank.flip(-1)[:, None]
        z = self.xp.nn.functional.conv1d(planes, kernels, padding=taps - 1, groups=rows)
        return z[..., : self.work.length]


class CompiledTorch(Torch):
    """Inductor fuses real arithmetic alone, and leaves the rest to the eager kernels."""

    def __init__(self, work, batch, device):
        super().__init__(work, batch, device)
        self.xp.compiler.reset()  # or a ninth workload would fall back to eager mode
        self.filtered_parts = self.xp.compile(self._filtered_parts, dynamic=False)
        self.turned_parts = self.xp.compile(self._turned_parts, dynamic=False)
        self.filtered = self.xp.compile(self._filtered, dynamic=False)

    def aligned_parts(self):
        pairs = self.xp.view_as_real
        if self.work.matrix is not None:
            return super().aligned_parts()
        if self.bank is None:
            return self.turned_parts(pairs(self.xp.fft.fft(self.records())), pairs(self.ramp))
        if self.given is None and self.factors is None:
            return super().aligned_parts()
        return self.filtered_parts(pairs(self.records()))

    def _filtered(self, planes):
        taps, length = self.bank.shape[1], self.work.length
        padded = self.xp.nn.functional.pad(planes, (taps - 1, 0))
        shifted = (padded[..., taps - 1 - tap :][..., :length] for tap in range(taps))
        return sum(self.bank[:, tap, None] * part for tap, part in enumerate(shifted))

    def _filtered_parts(self, pairs):
        return self._filtered(pairs.movedim(-1, 1).flatten(1, 2))

    def _turned_parts(self, pairs, ramp):
        (real, imag), (cosine, sine) = pairs.unbind(-1), ramp.unbind(-1)
        return self.xp.cat([real * cosine - imag * sine, real * sine + imag * cosine], 1)

    def forms(self):
        return [self.by_real_product]


def builders(on_card):
    """Each peer's class, by its name, and the package that it needs."""
    device = "cuda" if on_card else "cpu"
    return {
        "PyTorch": (partial(Torch, device=device), "torch"),
        "torch.compile": (partial(CompiledTorch, device=device), "torch"),
        **({"CuPy": (CuPy, "cupy")} if on_card else {"NumPy": (NumPy, "numpy")}),
    }
