"""Results about the noise and the priors that are sound, but easy to misread."""

from __future__ import annotations

import numpy as np

from ..._errors import Caution, listed
from ..._estimators.iterative.noise_errors import at_limit
from ..fitted import Fitted

_UNCHANGED = 0.95  # of a prior's standard deviation


def at_zero(fitted: Fitted) -> list[Caution]:
    problem, estimates, system = fitted.problem, fitted.estimates, fitted.system
    if estimates.noise_errors is None or not estimates.converged[0]:
        return []
    pinned = problem.noise.free & np.isnan(estimates.noise_errors[0])
    names = [
        f"{problem.noise.families[c].names[k]}({system.observed[c].name})"
        for c, k in zip(*np.nonzero(pinned & at_limit(problem, estimates.noise)[0]))
    ]
    if (process := problem.process) is not None:
        found = zip(process.states, process.free, process.sizes[0])
        names += [f"process({system.states[i].name})" for i, free, x in found if free and x == 0]
    text = (
        f"{listed(names)} is estimated at 0: the data shows no such noise. That is a result, and "
        "has no standard error; the other errors take it as known."
    )
    return [Caution("variance_at_zero", names, text)] if names else []


def only_prior(fitted: Fitted) -> list[Caution]:
    if (priors := fitted.problem.priors) is None:
        return []
    shares = fitted.errors[0] * np.sqrt(priors.terms(fitted.estimates.unknowns)[2][0])
    names = [name for name, share in zip(fitted.names, shares) if share > _UNCHANGED]
    text = (
        f"The data added nothing to the prior of {listed(names)}: that interval is the prior's, "
        "and so is its share in the others."
    )
    return [Caution("prior_only", names, text)] if names else []
