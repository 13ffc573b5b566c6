# The names that `mcjax` offers, for type checkers and for `lazy_loader`. `x as x` is an export.

from . import cli as cli, exceptions as exceptions, figures as figures, io as io, plot as plot
from ._calibration.calibrate import CalibrationStream as CalibrationStream, calibrate as calibrate
from ._calibration.result import Calibration as Calibration
from ._design.filters import optimize_delay as optimize_delay
from ._design.grid.minimal import minimal_pattern as minimal_pattern
from ._design.grid.optimize import optimize_pattern as optimize_pattern
from ._design.mixer.optimize import optimize_mixer as optimize_mixer
from ._design.objectives.relaxed import relaxed_variance as relaxed_variance
from ._design.objectives.white import cost_bound as cost_bound, relaxed_cost as relaxed_cost
from ._design.result import (
    Comparison as Comparison,
    Design as Design,
    MixerDesign as MixerDesign,
    TimingDesign as TimingDesign,
)
from ._design.timing.optimize import optimize_timing as optimize_timing
from ._detection.detection import detection as detection
from ._detection.roc import Detection as Detection
from ._estimate.correlogram import (
    CorrelogramStream as CorrelogramStream,
    correlogram as correlogram,
)
from ._estimate.covariance import covariance as covariance
from ._estimate.solvers import (
    CLOMP as CLOMP,
    ML as ML,
    MUSIC as MUSIC,
    NNLS as NNLS,
    SOMP as SOMP,
    Solver as Solver,
)
from ._estimate.spectrogram import Spectrogram as Spectrogram, spectrogram as spectrogram
from ._estimate.spectrum import Spectrum as Spectrum
from ._estimate.welch import WelchStream as WelchStream, welch as welch
from ._reconstruction.reconstruct import (
    Reconstruction as Reconstruction,
    reconstruct as reconstruct,
)
from ._sampler import Geometry as Geometry
from ._sampler.delay import (
    FIR as FIR,
    Filter as Filter,
    Ideal as Ideal,
    Lagrange as Lagrange,
    Sinc as Sinc,
)
from ._sampler.hardware import Hardware as Hardware
from ._sampler.mixer import Mixer as Mixer
from ._sampler.network import Network as Network
from ._sampler.pattern import Pattern as Pattern, random_pattern as random_pattern
from ._sampler.sample import sample as sample
from ._sampler.tolerances import Tolerances as Tolerances
from ._signals import (
    OFDM as OFDM,
    PSK as PSK,
    QAM as QAM,
    Bands as Bands,
    Bursts as Bursts,
    Faded as Faded,
    Filtered as Filtered,
    RandomBands as RandomBands,
    Signal as Signal,
    Tones as Tones,
    White as White,
)
from ._study.examples import Examples as Examples, examples as examples
from ._study.simulate import simulate as simulate
from ._study.study import Study as Study
from ._study.sweep import Sweep as Sweep, sweep as sweep
from ._theory.cramer_rao import cramer_rao as cramer_rao
from ._theory.moments import Moments as Moments, moments as moments
from ._theory.required_length import required_length as required_length
from ._theory.tolerances import tolerances as tolerances
from ._theory.white import approximate_variance as approximate_variance

__version__: str
