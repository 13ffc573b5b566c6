"""What a release promises. Run with that release installed, this writes its fixtures."""

import argparse
import importlib
import inspect
import json
import operator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import mcjax as mc

FIXTURES = Path(__file__).parents[1] / "fixtures"
KEY, PATTERN = 7, mc.Pattern(7, [0, 1, 3])
# Public by docs/reference.md, though not all are found by looking at a class.
MEMBERS = {
    "Pattern": "period offsets channels lag_counts is_identifiable cost plot times steering "
    "coprime nested",
    "WelchStream": "init update finish",
    "CorrelogramStream": "init update finish",
    "Spectrum": "freqs psd converged stderr skew interval occupied plot resolved is_density misfit "
    "upper_limit hidden mismatch matched skewness table power",
    "Spectrogram": "freqs times psd runs stderr upper_limit interval occupied plot",
    "Reconstruction": "samples error psd",
    "Hardware": "pattern gain skew dc noise jitter bits full_scale period offsets channels times "
    "lag_counts is_identifiable cost replace plot trainable",
    "CalibrationStream": "init update finish",
    "Calibration": "hardware gain_stderr phase_stderr skew_stderr dc_stderr determined misfit "
    "converged plot noise_stderr nominal",
    "Geometry": "period grid skew noise channels times offsets on_grid is_split steering fold "
    "lag_counts is_identifiable cost",
    "Tolerances": "nominal gain skew dc phase jitter bits full_scale draw",
    "Lagrange": "bank",
    "Sinc": "bank",
    "FIR": "bank",
    "Bands": "from_segments",
    "Signal": "real psd autocorrelation draw memory lines edges gaussian varies scene",
    "Moments": "freqs truth mean bias variance covariance mse plot resolved",
    "Study": "freqs truth mean bias variance covariance mse plot trials mean_stderr "
    "variance_stderr covariance_stderr mse_stderr estimates statistic unconverged "
    "settings merge truths",
    "Design": "pattern cost bound history polish_start proven plot solver comparison",
    "TimingDesign": "hardware times cost history cost_without_gap solver comparison plot",
    "Comparison": "cost white_cost white psd rms white_rms fresh_scenes fresh_boards plot",
    "Detection": "table roc detectors levels false_alarm plot",
    "Sweep": "plot",
    "io.Recording": "read blocks",
    "figures.Figure": "columns plot",
    "delay.Filter": "bank",
    "estimate.solvers.Solver": "solve linearize",
}


def parameters(function):
    """Each parameter's name, kind and default. Nothing for a field or a property."""
    if not callable(function) or inspect.isabstract(function):
        return []
    found = inspect.signature(function).parameters.values()
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" {p.default!r}")
        for p in found
    ]


def interface():
    modules = {"": mc, "io.": mc.io, "plot.": mc.plot, "figures.": mc.figures}
    names = [prefix + name for prefix, module in modules.items() for name in module.__all__]
    found = {name: parameters(operator.attrgetter(name)(mc)) for name in names}
    for owner, members in MEMBERS.items():
        kind = operator.attrgetter(owner)(mc)
        for member in members.split():
            if hasattr(kind, member) or member in kind.__dataclass_fields__:
                found[f"{owner}.{member}"] = parameters(getattr(kind, member, None))
    return found


def flags():
    found = {}
    for command in ("simulate", "estimate", "calibrate", "design", "figures", "selftest"):
        module = importlib.import_module(f"mcjax.cli._{command}")
        module.add_arguments(parser := argparse.ArgumentParser())
        for action in parser._actions:
            name = (action.option_strings or [action.dest])[-1]
            found[f"{command} {name}"] = [
                f"{action.nargs} {action.default}",
                *(action.choices or ()),
            ]
    return found


def model():
    coloured = mc.Filtered([1, 0.5]) + mc.Bands([(0.1, 0.2)], 3, real=True)
    return mc.White(0.5) + coloured + mc.Tones(0.3)


def scene(key):
    return 2 * model().draw(key, 56)


def varying_model():
    return mc.White() + mc.RandomBands(1, 0.2, [3, 30])


def own_model(gain=1.0):
    class Own(mc.Signal):
        def psd(self, bins):
            return jnp.full(bins, gain**2)

        def autocorrelation(self, lags):
            return gain**2 * (lags == 0)

        def draw(self, key, samples):
            return gain * jax.random.normal(key, (samples,))

    return Own(real=True)


KINDS = {"model": model, "function": lambda: scene, "scenes": varying_model, "subclass": own_model}
KINDS["direct"] = model


def study(kind, trials, **options):
    signal, options["statistic"] = KINDS[kind](), np.max if kind == "function" else None
    options |= {"engine": "direct"} if kind == "direct" else {}
    return mc.simulate(jax.random.key(KEY), signal, PATTERN, 8, trials, keep=True, **options)


if __name__ == "__main__":
    promised = {"jax": jax.__version__, "interface": interface(), "flags": flags()}
    text = json.dumps(promised, indent=1)
    (FIXTURES / f"release-{mc.__version__}.json").write_text(text + "\n")
    for kind in KINDS:
        study(kind, 6, checkpoint=FIXTURES / f"checkpoint-{kind}-{mc.__version__}.npz")
