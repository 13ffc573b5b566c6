"""Writing samples as a SigMF pair, for other radio tools."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Inexact

from mcjax._support.checks import check_narrowing
from mcjax._support.extras import require
from mcjax._support.files import replacing


def sigmf_pair(path: Path) -> tuple[Path, Path]:
    require("sigmf", "io")
    if path.suffix not in (".sigmf-meta", ".sigmf-data"):
        raise ValueError(f"a waveform's name must end in .sigmf-meta, not {path}")
    return path.with_suffix(".sigmf-meta"), path.with_suffix(".sigmf-data")


def save_waveform(
    path: Path,
    blocks: Iterable[Inexact[np.ndarray, "samples"]],
    *,
    is_complex: bool,
    fs: float,
    center: float | None,
    **fields: Any,
) -> None:
    """Write the blocks as 32-bit floats, which every tool reads. `fields` go under `core:`."""
    kind, dtype = ("cf32_le", "<c8") if is_complex else ("rf32_le", "<f4")
    fields |= {"datatype": kind, "sample_rate": float(fs)}
    core = {f"core:{name}": value for name, value in fields.items()}
    recording = require("sigmf", "io").SigMFFile(global_info=core)
    recording.add_capture(0, {} if center is None else {"core:frequency": float(center)})
    try:
        recording.validate()
    except require("jsonschema", "io").ValidationError as error:
        raise ValueError(f"SigMF cannot describe this waveform: {error.message}") from error

    (meta, data), digest = sigmf_pair(path), hashlib.sha512()
    with replacing(meta) as new_meta, replacing(data) as new_data:
        with new_data.open("wb") as file:
            for block in blocks:
                check_narrowing("samples", block, dtype)
                file.write(raw := block.astype(dtype).tobytes())
                digest.update(raw)
        recording.set_global_field("core:sha512", digest.hexdigest())
        new_meta.write_text(recording.dumps() + "\n", encoding="utf-8")
