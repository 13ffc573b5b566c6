"""The samplers and sizes that tests share.

Each new shape is traced and compiled anew, which takes far longer than running it. So take one of
these, unless the test is about its size.
"""

import mcjax as mc

P7 = mc.Pattern(7, [0, 1, 3])  # the fewest channels that will do
P8 = mc.Pattern(8, [4, 0, 1, 2])  # an even period, with its offsets out of order
P12 = mc.Pattern(12, [0, 1, 3, 7, 8])  # an even period, with as many channels as P13
P13 = mc.Pattern(13, [1, 2, 4, 7, 10])  # that of the golden values
P51 = mc.Pattern(51, [2, 14, 15, 16, 29, 32, 36, 38, 40, 43, 47, 48])  # that of the README
# Each sensor sees 7 of the 19 lags, and together they see all.
N19 = mc.Network([mc.Pattern(19, offsets) for offsets in ([0, 1, 4], [0, 2, 9], [0, 5, 11])])

CHIPS = [
    [1, 1, 1, 1, -1, 1, -1],
    [1, -1, 1, -1, -1, -1, 1],
    [1, 1, -1, 1, 1, -1, 1],
    [-1, 1, 1, -1, 1, -1, -1],
]
M7 = mc.Mixer.from_chips(CHIPS)  # a real circuit
COMPLEX_M7 = mc.Mixer(
    M7.matrix * [[1], [1j], [1], [-1j]] + [[0.2j], [0], [0.1], [0]] * M7.matrix[::-1]
)

LONG = 2000  # samples a channel
BATCH = 40  # records in one call; `in_batches` takes any multiple
