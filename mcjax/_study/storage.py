"""Saved studies and checkpoints: .npz archives of plain arrays, with a JSON header."""

import json
import os
import re
from collections import defaultdict
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mcjax._study.fingerprint import without_digests
from mcjax._study.running_moments import RunningMoments, Totals
from mcjax._study.study import Study
from mcjax._support.files import load, read_archive, replacing
from mcjax._support.messages import warn
from mcjax._support.precision import ENABLE_X64
from mcjax.exceptions import PrecisionWarning

FilePath = str | os.PathLike[str]
Header = dict[str, Any]  # as JSON holds it
Arrays = dict[str, Any]  # NumPy's when loaded, and JAX's when saved

_STUDY = "mcjax-study", 2
_RUN = "mcjax-run", 2  # the studies of one sweep or detection
_MOMENTS = ("estimate", "truth", "statistic", "scene")
FULL_RATE_SETTINGS = {"detector": "full rate"}  # the other detectors' settings determine its own


class Run(NamedTuple):
    """What a sweep or a detection keeps."""

    settings: Header  # of the call, which must match to resume
    labels: Header  # what its result needs besides, such as the names of its rows
    studies: list[Study]


def write_study(path: FilePath, study: Study) -> None:
    _write(path, *_packed(study))


def read_study(path: FilePath) -> Study:
    return load(path, "a saved study", _STUDY, read_archive, _study)


def write_run(path: FilePath, run: Run) -> None:
    headers, arrays = zip(*map(_packed, run.studies), strict=True)
    header = {"format": _RUN[0], "version": _RUN[1], "studies": headers}
    named = {f"{index}/{name}": x for index, own in enumerate(arrays) for name, x in own.items()}
    _write(path, header | {"settings": run.settings, "labels": run.labels}, named)


def read_run(path: FilePath) -> Run:
    return load(path, "the checkpoint of a sweep or a detection", _RUN, read_archive, _run)


def _run(header: Header, arrays: Arrays) -> Run:
    each: dict[int, Arrays] = defaultdict(dict)
    for name, array in arrays.items():
        index, field = name.split("/")
        each[int(index)][field] = array
    if header["version"] == 1:
        _migrate_run(header, each)
    if "sizes" not in header["labels"]:
        _add_samplers(header)
    studies = [_study(own, each[index]) for index, own in enumerate(header["studies"])]
    return Run(header["settings"], header["labels"], studies)


def _migrate_run(header: Header, arrays: dict[int, Arrays]) -> None:
    """Bring version 1 to 2. It had no labels, and described mcjax's own functions as settings."""
    call = header["settings"]
    names = {
        kind: list(map(without_digests, call.get(kind, ()))) for kind in ("patterns", "solvers")
    }
    settings = [study["settings"] for study in header["studies"]]
    for own in settings:
        own["signal"] = re.sub(r"^FullRecord.*?signal=(.*), samples=\d+\)", r"\1", own["signal"])
        if "#built-in" in own["statistic"]:
            own["statistic"] = "_nmse_alone" if call["call"] == "sweep" else "none"
    if call["call"] == "sweep":
        more = range(1, len(arrays[0]["statistic.mean"]))
        header["labels"] = names | {"figures": ["nmse", *(f"statistic {n}" for n in more)]}
        return
    count = len(names["solvers"])
    is_rare = settings[0]["engine"] == "wishart" and call["false_alarm"] < 0.01
    kinds = [own.get("solver", "") for own in settings[:count]]
    tilts = all(kind.startswith(("Classic", "LeastSquares", "ML")) for kind in kinds)
    header["labels"] = {"solvers": names["solvers"], "weighted": is_rare and tilts}
    # Trials of noise alone have the signal at zero power, which hides the ratios of its powers.
    first = settings[0]["signal"]
    has_ratios = len(re.findall(r"[=\[ ]0\b(?!\.)", first)) > 1 or "values>" in first
    is_noise_alone = header["studies"][0]["keys"] == header["studies"][-1]["keys"]
    if has_ratios and is_noise_alone and call["segments"] is None:
        call["signal"] = "not recorded"
    for study in header["studies"][count :: count + 1]:
        study["settings"] = FULL_RATE_SETTINGS


def _add_samplers(header: Header) -> None:
    """Give a run that recorded no sizes those of its studies. Such a detection had one pattern, one
    length, and a noise that was known."""
    call, labels = header["settings"], header["labels"]
    firsts = [study["settings"] for study in header["studies"][:: len(labels["solvers"])]]
    firsts = firsts[: len(labels.get("patterns", [None]))]
    labels |= {
        "sizes": [(len(own["offsets"]), own["period"], 1) for own in firsts],
        "is_snr": False,
    }
    if call["call"] == "detection":
        call |= {"lengths": [firsts[0]["length"]], "floor": "known", "noise_uncertainty": 0.0}
        labels["patterns"] = ["{} of {}".format(*labels["sizes"][0])]
        labels["sources"] = list(range(len(labels["solvers"]) + 1))


def _packed(study: Study) -> tuple[Header, Arrays]:
    """A study as a header and named arrays. docs/files.md describes them."""
    header = {"format": _STUDY[0], "version": _STUDY[1], "trials": study.trials, "keys": study.keys}
    arrays: Arrays = {
        "freqs": study.freqs,
        "truth": study.truth,
        "estimates": study.estimates,
        "truths": study.truths,
        "unconverged": study.unconverged,
    }
    for name in _MOMENTS:
        running = getattr(study.totals, name)
        if running is not None:
            arrays |= {f"{name}.{field}": value for field, value in running._asdict().items()}
    return header | {"settings": study.settings}, arrays


def _write(path: FilePath, header: Header, arrays: Arrays) -> None:
    present = {name: value for name, value in arrays.items() if value is not None}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=json.dumps(header), **present)


def _study(header: Header, arrays: Arrays) -> Study:
    """The reverse of `_packed`. Version 1 is version 2 without the scenes."""

    def running(name: str) -> Any:
        if name != "estimate" and f"{name}.count" not in arrays:
            return None
        moments = [arrays[f"{name}.{field}"] for field in RunningMoments._fields[:-1]]
        return RunningMoments(*moments, arrays.get(f"{name}.cross"))  # type: ignore[call-arg]

    estimate, truth, statistic, scene = map(running, _MOMENTS)
    totals = Totals(estimate, truth, statistic, arrays["unconverged"], scene)
    limits = jnp.finfo(jnp.result_type(float))
    peak = float(totals.estimate.second.max())
    if peak and not float(limits.tiny) * 1e4 < peak < float(limits.max):
        warn(
            PrecisionWarning,
            f"this study's variances are beyond the range of {limits.dtype}, so its standard "
            f"errors and merges will be wrong without {ENABLE_X64}",
        )
    return Study(
        freqs=arrays["freqs"],
        truth=arrays["truth"],
        totals=totals,
        estimates=arrays.get("estimates"),
        trials=header["trials"],
        keys=tuple(header["keys"]),
        fingerprint=json.dumps(header["settings"]) if header["settings"] else None,
        truths=arrays.get("truths"),
    )
