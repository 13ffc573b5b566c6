"""A sampler as the rest of mcjax sees it: a `FrontEnd`, its `Correction`, and their `Geometry`."""

from mcjax._sampler.correction import Channels, Correction, DelayLine
from mcjax._sampler.front_end import (
    PERFECT,
    TIMING,
    FrontEnd,
    excerpt_size,
    may_be_flawed,
    mixed_excerpt_size,
)
from mcjax._sampler.geometry import FULL_RATE, Geometry
from mcjax._sampler.instants import (
    GUARD,
    Instants,
    Kept,
    Record,
    alias_steering,
    at_times,
    decimate,
    from_bins,
    lowest_bin,
    on_cosets,
)
from mcjax._sampler.mixing import mirrors, real_part, rows_for, segment_of
from mcjax._sampler.quantization import FEW_BITS, best_full_scale
from mcjax._sampler.resolve import (
    SIGNS_OF_A_MIXER,
    Sampler,
    check_identifiable,
    check_solvable,
    not_for_networks,
    resolve,
)
from mcjax._sampler.sample import sample, sample_block
from mcjax._sampler.sensors import (
    by_sensor,
    diagonal_matrix,
    diagonal_of,
    joined,
    own_products,
    partners,
    sensors_in,
)
