"""The records of refits, and the checkpoint file that stores them.

A checkpoint is a NumPy ``.npz`` archive without pickles, which is replaced atomically. Earlier
formats are migrated on reading; docs/format.md describes them.

Whether a checkpoint belongs to a run must not depend on rounding. Freshly compiled and cached code
round differently, as two processors do, and a Markov chain amplifies that into another path. So a
run is identified by what needs no chain: its settings, and its log density and statistics at a few
posterior draws that the checkpoint stores, the *probes*.
"""

import hashlib
import itertools
import json
import math
import os
import time
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymc_gof.aliases import Array, DatasetBatch
from pymc_gof.caveats import Caveat, CaveatKind
from pymc_gof.exceptions import Refusal
from pymc_gof.files import open_for_replacement, resolve_path
from pymc_gof.inference.base import ERROR_TEXT_FIELD, Failure, select_first_failure
from pymc_gof.inference.problem import Problem
from pymc_gof.version import __version__

CHECKPOINT_FORMAT_VERSION = 3

# Maximum fraction of a run's time that is spent on writing its checkpoint.
_MAX_WRITE_TIME_FRACTION = 0.05
# Beside its replicates, a checkpoint may store these arrays. docs/format.md describes them.
_OPTIONAL_CHECKPOINT_ARRAYS = ("probes", "posterior")

# This many probe draws are enough to distinguish two models, or two statistics.
_PROBE_DRAW_COUNT = 4
# Relative tolerance to which a model's log density is reproduced with any libraries.
_LOG_DENSITY_RTOL = 1e-7
# A statistic may amplify the rounding error of its PIT values, so its tolerance is ten times that.
_PROBE_STATISTIC_RTOL = 1e-6
# Approximate relative accuracy of a point estimate.
_PROBE_DRAW_RTOL = 1e-4
# Computed data, such as logarithms, differ between processors by less than this relative error.
_DATA_CHECKSUM_RTOL = 1e-12
# Number of weight vectors for the checksums, so that no change in the data cancels in all.
_DATA_CHECKSUM_COUNT = 4
# A value below this fraction of the largest in its array may be a zero with a rounding error.
_NEGLIGIBLE_FRACTION = 1e-9
# A sampler function may run Markov chains, so its ESS is assumed to be this fraction of its draws.
_USER_SAMPLER_ESS_FRACTION = 0.1
# Two of its fits may differ by this many standard errors, which sampling error almost never
# exceeds.
_USER_SAMPLER_TOLERANCE_SE = 6


def build_record_dtype(n_tests: int, n_estimates: int = 0) -> np.dtype:
    """Return the structured dtype of the record of one refit.

    Four fields have shape (test,): the statistic's ``value``; its Monte Carlo ``error``; its
    ``drift``, which is a chain's mean minus that of its second half; and ``realised``, the
    statistic of the observed data under the same draw, for the posterior predictive p-value.

    The scalar fields are the effective sample size ``ess``, the fraction of ``divergences``, the
    index of the ``engine``, the ``failure`` code, and the ``error_text`` of any exception.

    Parameters
    ----------
    n_tests : int
        The number of statistics.
    n_estimates : int
        The length of the field ``estimate``, the posterior mean on the unconstrained scale, which a
        conditional p-value needs. If 0, the field is omitted.

    Returns
    -------
    numpy.dtype
    """
    vector_fields = [(name, float, (n_tests,)) for name in ("value", "error", "drift", "realised")]
    status_fields = [("engine", "i1"), ("failure", "i1"), ERROR_TEXT_FIELD]
    if n_estimates:
        vector_fields.append(("estimate", float, (n_estimates,)))
    return np.dtype([*vector_fields, ("ess", "f4"), ("divergences", "f4"), *status_fields])


class RefitResults(NamedTuple):
    """The refits of some data sets.

    Attributes
    ----------
    records : ndarray, shape (dataset,)
        One record for each data set, with the dtype of `build_record_dtype`.
    curves : ndarray, shape (curve, column)
        The curves for the simultaneous bands, of the leading data sets only.
    """

    records: Array
    curves: Array

    def take_first(self, count: int) -> RefitResults:
        """Return the results of the first `count` data sets."""
        return RefitResults(self.records[:count], self.curves[:count])

    def drop_first(self, count: int) -> RefitResults:
        """Return the results without the first `count` data sets."""
        return RefitResults(self.records[count:], self.curves[count:])


def concatenate_results(results: Iterable[RefitResults]) -> RefitResults:
    """Concatenate one or more `results` along the data set axis."""
    records, curves = zip(*results, strict=True)
    return RefitResults(np.concatenate(records), np.concatenate(curves))


def is_successful(records: Array) -> Array:
    """Return a mask, in the shape of `records`, of the refits that did not fail."""
    return records["failure"] == Failure.NONE


def compute_pvalue_bounds(records: Array, pvalue: float) -> tuple[float, float]:
    """Return the p-value if none, and if all, of the failed refits were more extreme than the data.

    Parameters
    ----------
    records : ndarray, shape (replicate,)
        The compared replicates and the failed ones.
    pvalue : float
        The p-value from the successful refits.

    Returns
    -------
    lower, upper : float
    """
    total, n_successful = len(records), int(is_successful(records).sum())
    n_extreme = pvalue * (n_successful + 1)
    return n_extreme / (total + 1), (n_extreme + total - n_successful) / (total + 1)


def migrate_checkpoint(header: dict[str, Any], records: Array) -> tuple[dict[str, Any], Array]:
    """Return `header` and `records` in the current format.

    An entry that the earlier format did not record stays absent from the header.
    """
    header = dict(header)
    if header["format_version"] < 2:
        records = _convert_failure_flags(records)
        header["rounding"] = None
        # Format 1 used importance sampling for models that today's engines refit in other blocks.
        name, draw_count = header["sampler settings"][records["engine"].min()]
        if name == "importance":
            value_count = sum(math.prod(shape) for _, shape, _ in header["data"])
            batch_size = np.clip(2**15 // draw_count, 2, 125)
            header["block size"] = int(np.clip(2**16 // value_count, 1, batch_size))
    if header["format_version"] < 3:
        header["pymc_gof_version"] = "0.1.0"
        records = _convert_error_texts(records)
        header["engines"] = header.pop("sampler settings")
        for name in ("model or its posterior draws", "quick engines", "edition of the questions"):
            header.pop(name, None)
    return header | {"format_version": CHECKPOINT_FORMAT_VERSION}, records


def _convert_failure_flags(flagged: Array) -> Array:
    """Convert records of format 1, which have boolean flags in place of a `Failure` code."""
    records = np.zeros(len(flagged), build_record_dtype(flagged["value"].shape[1]))
    for name in set(records.dtype.names or ()).intersection(flagged.dtype.names or ()):
        records[name] = flagged[name]
    records["engine"] = flagged["level"]
    records["failure"] = select_first_failure(
        (Failure.NAN_STATISTIC, flagged["undefined"]), (Failure.UNRECORDED, ~flagged["ok"])
    )
    return records


def _convert_error_texts(stored: Array) -> Array:
    """Convert records of format 2, which have an `error_text` only for a sampler function."""
    names = stored.dtype.names or ()
    estimate_count = stored["estimate"].shape[1] if "estimate" in names else 0
    records = np.zeros(len(stored), build_record_dtype(stored["value"].shape[1], estimate_count))
    for name in names:
        is_text = stored[name].dtype.kind == "U"
        records[name] = np.strings.encode(stored[name]) if is_text else stored[name]
    return records


class OutdatedCheckpointError(Exception):
    """The checkpoint is from another release, and its statistics are not those of this call."""


class Checkpoint:
    """A checkpoint file, which is read on construction if it exists.

    Parameters
    ----------
    path : path-like

    Attributes
    ----------
    header : dict
        The JSON entries that identify the run.
    replicates : RefitResults or None
        The stored replicates; None if there are none.
    arrays : dict
        The optional arrays, by name.
    has_probes : bool
        Whether the file was read with probe draws, which identify its model and statistics.
    caveats : list of Caveat
        The note on a restart, if there was one.

    Raises
    ------
    Refusal
        If the file is damaged or has a later format, or if its directory does not exist.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = resolve_path(path)
        self.caveats: list[Caveat] = []
        self._backup_path: Path | None = None
        self._next_write_time = 0.0
        self._clear_contents()
        if self.path.exists():
            self._read_file()
        elif not self.path.parent.is_dir():
            raise Refusal(f"The directory of the checkpoint {str(self.path)!r} does not exist.")

    def _clear_contents(self) -> None:
        self.header: dict[str, Any] = {}
        self.replicates: RefitResults | None = None
        self.arrays: dict[str, Array] = {}
        self.has_probes = False

    def _read_file(self) -> None:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                if (version := header["format_version"]) <= CHECKPOINT_FORMAT_VERSION:
                    self.header, records = migrate_checkpoint(header, archive["records"])
                    self.replicates = RefitResults(records, archive["curves"])
                    self.arrays = {
                        key: archive[key] for key in _OPTIONAL_CHECKPOINT_ARRAYS if key in archive
                    }
        except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
            description = f"is damaged, or is not a checkpoint ({error})"
            raise self._make_refusal(description, "Pass another path.") from error
        if self.replicates is None:
            description = f"has format version {version}, which needs a newer pymc-gof"
            raise self._make_refusal(description, "Upgrade to resume it, or pass another path.")
        self.has_probes = "probes" in self.arrays

    def _make_refusal(self, description: str, advice: str) -> Refusal:
        return Refusal(
            f"The checkpoint {str(self.path)!r} {description}. It was left untouched. {advice}"
        )

    def make_run_error(self, difference: str) -> Refusal:
        """Return the refusal for a file whose data, model or options are not those of the call."""
        return self._make_refusal(
            f"belongs to another {difference}",
            "To resume it, repeat the call that began it, with the same model and idata. For a "
            "new run, pass another path.",
        )

    def make_statistics_error(self, difference: str) -> Exception:
        """Return the error for a file that holds other statistics than the call computes.

        Between releases the statistics of one call may change, so the run restarts. Within one
        release the call must have changed, so it is refused.
        """
        if self.header["pymc_gof_version"] == __version__:
            return self.make_run_error(difference)
        return OutdatedCheckpointError(difference)

    def record_entries(self, entries: dict[str, Any]) -> str | None:
        """Add `entries` to the header. Return the first key whose stored value differs."""
        entries = json.loads(json.dumps(entries, default=lambda value: np.asarray(value).tolist()))
        for key, value in entries.items():
            if self.header.setdefault(key, value) != value:
                return key
        return None

    def record_engines(self, engines: list[tuple[str, int]]) -> None:
        """Record the (name, size) of this call's `engines`, followed by any others of the file.

        If the file lists other engines, its records are reindexed and its plan is dropped.
        """
        current = [list(engine) for engine in engines]
        stored = self.header.setdefault("engines", current)
        if self.replicates is None or stored[: len(current)] == current:
            return
        used_indices, inverse = np.unique(self.replicates.records["engine"], return_inverse=True)
        used = [stored[index] for index in used_indices]
        merged = current + [engine for engine in used if engine not in current]
        self.replicates.records["engine"] = np.array(list(map(merged.index, used)))[inverse]
        self.header["engines"] = merged
        self.header.pop("plan", None)

    def restart_run(self) -> None:
        """Discard the file's content. The next write first renames the file to an unused name."""
        version = self.header["pymc_gof_version"]
        labels = itertools.chain([version], (f"{version}-{count}" for count in itertools.count(2)))
        candidates = (self.path.with_stem(f"{self.path.stem}-{label}") for label in labels)
        self._backup_path = next(path for path in candidates if not path.exists())
        message = (
            f"The checkpoint was written by pymc-gof {version}, and its replicates do not "
            "reproduce the statistics that this call computes. The run started anew, and the old "
            f"file is kept as {self._backup_path.name!r}."
        )
        self.caveats.append(Caveat(CaveatKind.OUTDATED_CHECKPOINT, message))
        self._clear_contents()

    @property
    def is_write_due(self) -> bool:
        """Whether enough time has passed since the last write."""
        return time.monotonic() >= self._next_write_time

    def write_replicates(self, replicates: RefitResults) -> None:
        """Write `replicates` to the file, unless the file has as many already."""
        if self.replicates is not None and len(replicates.records) <= len(self.replicates.records):
            return
        start_time = time.monotonic()
        self.header |= {
            "format_version": CHECKPOINT_FORMAT_VERSION,
            "pymc_gof_version": __version__,
        }
        arrays: dict[str, Any] = replicates._asdict() | self.arrays
        try:
            with open_for_replacement(self.path) as file:
                np.savez(file, header=json.dumps(self.header), **arrays)
                if self._backup_path:
                    self.path.rename(self._backup_path)
                    self._backup_path = None
        except OSError as error:
            raise OSError(
                error.errno,
                f"The checkpoint {str(self.path)!r} could not be written ({error.strerror}). Any "
                "earlier state of it is intact, and the same call resumes from there.",
            ) from error
        end_time = time.monotonic()
        self.replicates = replicates
        self._next_write_time = end_time + (end_time - start_time) / _MAX_WRITE_TIME_FRACTION


def restore_from_checkpoint(problem: Problem, checkpoint: Checkpoint | None) -> Problem:
    """Return `problem` with the posterior draws that `checkpoint` stores, if it stores any.

    Parameters
    ----------
    problem : Problem
    checkpoint : Checkpoint or None

    Returns
    -------
    Problem

    Raises
    ------
    Refusal
        If the checkpoint has another seed, sampler, data or log density.
    """
    if checkpoint is None or checkpoint.replicates is None:
        return problem
    _require_same_inputs(problem, checkpoint)
    if _record_simulation_settings(problem, checkpoint):
        return problem  # `verify_checkpoint` reports the difference
    _require_same_density(problem, checkpoint)
    return replace(problem, checkpoint_draws=checkpoint.arrays.get("posterior"))


def verify_checkpoint(
    checkpoint: Checkpoint,
    problem: Problem,
    settings: dict[str, Any],
    draws: Array,
    compute_statistics: Callable[[Array, DatasetBatch], Array],
) -> None:
    """Compare `checkpoint` with this run, and record in it whatever it does not hold yet.

    Parameters
    ----------
    checkpoint : Checkpoint
    problem : Problem
        The model, options and seed of this run.
    settings : dict
        The method, the estimate, the names of the statistics and the redrawn variables.
    draws : ndarray, shape (draw, coordinate)
        The draws that generate the replicates.
    compute_statistics : callable
        Maps draws (dataset, coordinate) and their data sets to statistics (dataset, statistic).

    Raises
    ------
    Refusal
        If the checkpoint belongs to another run.
    OutdatedCheckpointError
        If another release wrote it, with other statistics.
    """
    _require_entries(checkpoint, {key: settings.get(key) for key in ("method", "estimate")})
    _require_same_inputs(problem, checkpoint)
    if key := _record_simulation_settings(problem, checkpoint) or checkpoint.record_entries(
        settings
    ):
        raise checkpoint.make_statistics_error(f"run: it differs in the {key}")
    probes = checkpoint.arrays.setdefault("probes", draws[:_PROBE_DRAW_COUNT])
    _require_same_density(problem, checkpoint)
    if not _is_close_to_stored(probes, draws[:_PROBE_DRAW_COUNT], _PROBE_DRAW_RTOL):
        raise checkpoint.make_run_error("run: it differs in the model or its posterior draws")
    if problem.user_function is not None:
        _require_same_user_sampler(problem, checkpoint)
    values = compute_statistics(probes, problem.model.get_data_batch(len(probes)))
    if not _record_or_compare_entry(
        checkpoint, "statistics at the probes", values, _PROBE_STATISTIC_RTOL
    ):
        raise checkpoint.make_statistics_error("run: its statistics, groups or covariates differ")


def _require_entries(checkpoint: Checkpoint, entries: dict[str, Any]) -> None:
    if key := checkpoint.record_entries(entries):
        raise checkpoint.make_run_error(f"run: it differs in the {key}")


def _record_simulation_settings(problem: Problem, checkpoint: Checkpoint) -> str | None:
    """Record how the replicates are drawn, and return the key that is stored with another value."""
    steps = {y.name: y.grid.step for y in problem.model.observed if y.grid}
    return checkpoint.record_entries({"rounding": steps or None})


def _require_same_inputs(problem: Problem, checkpoint: Checkpoint) -> None:
    options = problem.options
    _require_entries(checkpoint, {"seed": problem.seed})
    _require_same_data(problem, checkpoint)
    # A function has no name that is stable across processes, so its draws identify it.
    sampler_name = "function" if callable(options.sampler) else options.sampler
    sampler = [sampler_name, dict(options.sampler_kwargs or {})]
    _require_entries(checkpoint, {"sampler's options": sampler})


def _require_same_density(problem: Problem, checkpoint: Checkpoint) -> None:
    model = problem.model
    if (probes := checkpoint.arrays.get("probes")) is None:
        return
    if probes.shape[1] != sum(free.draw_slice.stop - free.draw_slice.start for free in model.free):
        raise checkpoint.make_run_error("model: it has another number of parameters")
    log_density = np.empty(0)
    if model.free:
        [log_density] = model.evaluate_log_density(
            model.unconstrain_draws(probes[None]), model.get_data_batch()
        )
    if not _record_or_compare_entry(checkpoint, "log density", log_density, _LOG_DENSITY_RTOL):
        raise checkpoint.make_run_error("model: its log density differs")


def _require_same_user_sampler(problem: Problem, checkpoint: Checkpoint) -> None:
    """Refuse a sampler function whose fit of the data differs by more than Monte Carlo error."""
    draws = problem.user_function_fit.draws
    _require_entries(checkpoint, {"sampler function's number of draws": len(draws)})
    moments = np.array([draws.mean(axis=0), draws.std(axis=0)])
    stored = np.array(checkpoint.header.setdefault("sampler function's fit", moments.tolist()))
    effective_size = max(1, _USER_SAMPLER_ESS_FRACTION * len(draws))
    error = np.hypot(stored[1], moments[1]) / np.sqrt(effective_size)
    if not np.allclose(
        stored, moments, _PROBE_DRAW_RTOL, _USER_SAMPLER_TOLERANCE_SE * error + _NEGLIGIBLE_FRACTION
    ):
        raise checkpoint.make_run_error("sampler function: its fit of the data differs")


def _require_same_data(problem: Problem, checkpoint: Checkpoint) -> None:
    observed = problem.model.observed
    checksums = np.array([_compute_data_checksums(y.values) for y in observed])
    stored = checkpoint.header.get("sums of the data")
    if stored is None or not _is_close_to_stored(
        np.array(stored), checksums, _DATA_CHECKSUM_RTOL, negligible_fraction=0
    ):
        digests = [[y.name, y.values.shape, _compute_array_digest(y.values)] for y in observed]
        _require_entries(checkpoint, {"data": digests})
    checkpoint.header.setdefault("sums of the data", checksums.tolist())


def _compute_data_checksums(values: Array) -> Array:
    """Return weighted sums of the positive values and of the negative ones, so nothing cancels."""
    indices, flat = np.arange(values.size), values.ravel()
    magnitudes = np.maximum(flat, 0), np.maximum(-flat, 0)
    weights = (2 + np.cos(frequency * indices) for frequency in range(1, _DATA_CHECKSUM_COUNT + 1))
    return np.array([np.sum(weight * magnitude) for weight in weights for magnitude in magnitudes])


def _record_or_compare_entry(checkpoint: Checkpoint, name: str, values: Array, rtol: float) -> bool:
    """Return whether the header's entry `name` is close to `values`. Record it if it is absent."""
    return _is_close_to_stored(
        np.array(checkpoint.header.setdefault(name, values.tolist())), values, rtol
    )


def _is_close_to_stored(
    stored: Array, values: Array, rtol: float, negligible_fraction: float = _NEGLIGIBLE_FRACTION
) -> bool:
    if stored.shape != values.shape:
        return False
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    return np.allclose(stored, values, rtol, negligible_fraction * largest, equal_nan=True)


def _compute_array_digest(array: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()
