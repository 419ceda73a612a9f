"""Running sums of one estimator's errors over the replicates."""

import numpy as np

from convalloc._arrays import Floats, ratio
from convalloc.studies.simulation.area_estimates import Estimates, Target


class Errors:
    """Each array has the population first, then the areas."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._count, self._sum, self._squares, self._fourths, self._mse = np.zeros(
            (5, len(target.truth))
        )
        self._fits = self._fits_at_zero = 0

    def add(self, estimates: Estimates) -> None:
        errors = estimates.values - self._target.truth
        exists = ~np.isnan(errors)
        errors[~exists] = 0.0
        squares = errors**2
        self._count += exists.sum(axis=0)
        self._sum += errors.sum(axis=0)
        self._squares += squares.sum(axis=0)
        self._fourths += (squares**2).sum(axis=0)
        self._mse += np.nan if estimates.mse is None else estimates.mse.sum(axis=0, where=exists)
        if estimates.area_variance is not None:
            self._fits += int((estimates.area_variance >= 0).sum())
            self._fits_at_zero += int((estimates.area_variance == 0).sum())

    @property
    def share_at_zero(self) -> float:
        """The share of the REML fits that found no between-area variance."""
        return self._fits_at_zero / self._fits if self._fits else np.nan

    def columns(self, true_means: Floats, planned_mse: Floats) -> dict[str, np.ndarray]:
        def average(total: Floats) -> Floats:
            return ratio(total, self._count, np.nan)

        def relative(error: Floats) -> Floats:
            return ratio(error, np.abs(true_means), np.nan)

        scale, mse = self._target.scale, average(self._squares)
        rmse, bias = scale * np.sqrt(mse), scale * average(self._sum)
        variance_of_mse = ratio(average(self._fourths) - mse**2, self._count - 1, np.nan)
        noise = scale * np.sqrt(ratio(np.maximum(variance_of_mse, 0), 4 * mse))
        return {
            "mean": true_means,
            "replicates": self._count.astype(np.int64),
            "bias": bias,
            "rmse": rmse,
            "arb": relative(np.abs(bias)),
            "rrmse": relative(rmse),
            "rrmse_se": relative(noise),
            "planned": relative(np.sqrt(np.maximum(planned_mse, 0))),
            "prasad_rao": relative(scale * np.sqrt(average(self._mse))),
        }
