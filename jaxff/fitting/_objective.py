"""One χ²: its data, priors and covariance, and the levels of the model that the data are matched to."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from scipy.linalg import block_diag

from jaxff.fitting._ensemble import Ensemble
from jaxff.fitting._model import Fixed, Model, row_of
from jaxff.fitting._samples import Samples, deviations
from jaxff.fitting._solver import Minimum, minimise, whitening


def _schedule(sources: Sequence[Samples]) -> tuple[np.ndarray, tuple[tuple[str, int], ...], list[slice]]:
    """Each fit's row of every independent source, with the central fit first; the blocks; each source's block.

    Bootstraps of one length are varied together. Any other source is varied alone, and the variances add.
    """
    groups: dict[Any, list[int]] = {}
    for n, source in enumerate(sources):
        groups.setdefault(len(source) if source.resampling == "bootstrap" else ("alone", n), []).append(n)
    rows, blocks = [np.zeros((1, len(sources)), int)], []
    spans: dict[int, slice] = {}
    for members in groups.values():
        source, start = sources[members[0]], sum(map(len, rows))
        rows.append(np.outer(np.arange(1, len(source) + 1), np.isin(np.arange(len(sources)), members)))
        blocks.append((source.resampling, len(source)))
        spans |= dict.fromkeys(members, slice(start, start + len(source)))
    return np.concatenate(rows), tuple(blocks), [spans[n] for n in range(len(sources))]


class Objective:
    def __init__(
        self,
        model: Model,
        ensembles: Sequence[Ensemble],
        fixed: list[Fixed],
        central: Any,
        names: Sequence[str],
        start: np.ndarray,
        priors: Mapping[str, tuple[float, float]],
        held: Sequence[str],
        svd_cut: float,
    ) -> None:
        self.model, self.ensembles, self.fixed, self.central = model, ensembles, fixed, central
        self.names, self.start, self.svd_cut = names, start, svd_cut
        self.free = np.array([name not in held for name in names])
        self.with_prior = np.array([names.index(name) for name in priors], int)
        self.sources, tables, self.labels = [e.samples for e in ensembles], [], []
        for n, (ensemble, columns) in enumerate(zip(ensembles, model.columns, strict=True)):
            known = dict(zip(map(str, ensemble.levels), ensemble.energies.T, strict=True))
            table = [known[name] if name in known else ensemble.samples[name] for name in columns]
            tables.append(np.reshape(table, (len(columns), len(ensemble.energies))).T)
            prefix = ensemble.name or (f"ensemble {n}" if len(ensembles) > 1 else "")
            self.labels += [f"{prefix}: {name}" if prefix else name for name in columns]
        if priors:
            means, widths = zip(*priors.values(), strict=True)
            self.sources.append(
                Samples.from_covariance({f"prior: {name}": m for name, m in zip(priors, means, strict=True)}, widths)
            )
            tables.append(self.sources[-1].rows)
            self.labels += self.sources[-1].names
        if not 0 < self.free.sum() <= len(self.labels):
            raise ValueError(
                f"{len(self.labels)} data cannot fix {self.free.sum()} free parameters: add priors, or change fixed"
            )
        self.rows, self.blocks, self.spans = _schedule(self.sources)
        self.data = np.concatenate([table[self.rows[:, n]] for n, table in enumerate(tables)], axis=1)
        self.edges = np.cumsum([0] + [table.shape[1] for table in tables])
        self.index: list[Any] = [None] * len(ensembles)
        self._weigh(self.data - self.data[:1])

    def _weigh(self, residuals: np.ndarray) -> None:
        blocks, errors, self.svd_modes = [], [], 0
        for source, span, low, high in zip(self.sources, self.spans, self.edges, self.edges[1:], strict=False):
            if high > low:
                rows = deviations(residuals[span, low:high], source.resampling)
                white, cut = whitening(rows, self.labels[low:high], self.svd_cut, source.resampling != "gaussian")
                blocks.append(white)
                errors.append(np.linalg.norm(rows, axis=0))
                self.svd_modes += cut
        self.white, self.errors = block_diag(*blocks), np.concatenate(errors)

    def whole(self, x: np.ndarray) -> np.ndarray:
        """The free parameters with the fixed ones put back."""
        whole = np.tile(self.start, (len(x), 1))
        whole[:, self.free] = x
        return whole

    def _evaluate(self, problems: np.ndarray, x: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, x = len(problems), self.whole(x)
        arrays = x, self.rows[problems, : len(self.ensembles)], guess[:, : self.model.edges[-1]]
        padded = (np.pad(array, ((0, len(self.rows) - count), (0, 0))) for array in arrays)
        values, jacobian = (
            np.asarray(part)[:count] for part in self.model.batch(count, *padded, self.fixed, self.index)
        )
        of_priors = np.broadcast_to(np.eye(x.shape[1])[self.with_prior], (count, len(self.with_prior), x.shape[1]))
        return np.c_[values, x[:, self.with_prior]], np.concatenate([jacobian, of_priors], axis=1)[..., self.free]

    def _match(self, x: np.ndarray) -> tuple[bool, np.ndarray]:
        """Match the data to the model's levels at x. Returns whether that changed anything, and rough values."""
        guess, before = self.data[:1].copy(), self.index
        if any(self.model.levels):
            candidates, self.index = self.model.candidates(self.whole(x)[0], self.fixed, self.central), []
            for n, (ensemble, levels) in enumerate(zip(self.ensembles, self.model.levels, strict=True)):
                assert levels is not None
                span = slice(self.edges[n], self.edges[n] + len(ensemble.levels))
                poles = row_of(jax.tree.map(np.asarray, self.fixed[n].levels[0]), 0)
                index, guess[0, span] = levels.match(ensemble, candidates[n], poles, self.errors[span])
                self.index.append(index)
        return not all(np.array_equal(a, b) for a, b in zip(before, self.index, strict=True)), guess

    def fit_central(self) -> Minimum:
        x, first = self.start[None, self.free], np.zeros(1, int)
        _, guess = self._match(x)
        # Where the model itself varies by sample, the covariance is that of data minus model, near the best fit.
        reweighings = 2 * any(e.leaves or m for e, m in zip(self.ensembles, self.model.elements, strict=True))
        for attempt in range(12):
            best = minimise(self._evaluate, first, x, guess, self.data[:1], self.white, False)
            if not np.isfinite(best.values).all():
                label = self.labels[int(np.argmin(np.isfinite(best.values[0])))]
                raise ValueError(
                    f"the model is not finite for {label}: start from other parameters, or widen the Box's range"
                )
            x, index = best.x, self.index
            changed, guess = self._match(x)
            if changed and attempt < 8:
                continue
            self.index, guess = index, best.values
            if not reweighings or not best.converged[0]:
                break
            everywhere = (np.repeat(array, len(self.rows), axis=0) for array in (x, guess))
            self._weigh(self.data - self._evaluate(np.arange(len(self.rows)), *everywhere)[0])
            reweighings -= 1
        self._judge(best)
        return best

    def _judge(self, best: Minimum) -> None:
        gap = np.abs(best.values[0] - self.data[0])
        for ensemble, levels, low in zip(self.ensembles, self.model.levels, self.edges, strict=False):
            for n in range(low, low + len(ensemble.levels) * bool(levels)):
                if gap[n] > max(5 * self.errors[n], 0.15 * min(ensemble.box.m1, ensemble.box.m2)):
                    raise ValueError(
                        f"the model has no level near {self.labels[n]} at E* = {self.data[0, n]:.6g}; the best fit "
                        f"puts it at {best.values[0, n]:.6g}: add a wave or a resonance, start from other parameters, "
                        "check the units and whether the energies are c.m. ones, or leave the level out"
                    )
        slope, free = self.white @ best.jacobian[0], [name for name, f in zip(self.names, self.free, strict=True) if f]
        _, sizes, directions = np.linalg.svd(slope / (np.linalg.norm(slope, axis=0) + 1e-300), full_matrices=False)
        if sizes[-1] < 1e-6:
            loose = ", ".join(name for name, weight in zip(free, directions[-1], strict=True) if abs(weight) > 0.1)
            raise ValueError(f"the data do not determine {loose}: fix a parameter, give it a prior, or add data")
        if not best.converged[0]:
            reached = ", ".join(f"{name} = {value:.6g}" for name, value in zip(free, best.x[0], strict=True))
            raise ValueError(
                f"the fit did not converge, and stopped at {reached}: start from other parameters, or add priors"
            )

    def fit_samples(self, best: Minimum, progress: bool) -> Minimum:
        problems = np.arange(1, len(self.rows))
        x, guess = (np.repeat(array, len(problems), axis=0) for array in (best.x, best.values))
        return minimise(self._evaluate, problems, x, guess, self.data[1:], self.white, progress)
