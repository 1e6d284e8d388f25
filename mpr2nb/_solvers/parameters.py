"""MPR2's parameters."""

from dataclasses import dataclass, fields

from mpr2nb._base.inputs import non_negative


@dataclass(frozen=True)
class MPR2Params:
    """The thresholds of MPR2. The defaults are those of the experiments of Monnet and Orban.

    A set that breaks the conditions for convergence is refused.

    Parameters
    ----------
    eta0 : float, default 0.05
        The error of f allowed, relative to the predicted decrease.
    eta1 : float, default 0.1
        The rho from which a step is accepted.
    eta2 : float, default 0.7
        The rho from which sigma falls.
    kappa_m : float, default 0.2
        The bound on mu, the relative error of the predicted decrease.
    gamma1 : float, default 0.5
        The factor by which sigma falls.
    gamma2 : float, default 2.0
        The factor by which sigma rises.

    Examples
    --------
    >>> mp.mpr2(mp.problem("ARWHEAD"), params=mp.MPR2Params(eta2=0.6)).success
    True
    """

    eta0: float = 0.05
    eta1: float = 0.1
    eta2: float = 0.7
    kappa_m: float = 0.2
    gamma1: float = 0.5
    gamma2: float = 2.0

    def __post_init__(self) -> None:
        for field in fields(self):
            non_negative(field.name, getattr(self, field.name))
        slack = 1 + 1e-12  # the usual choices sit on the edges
        conditions = {
            "eta0 <= eta1 / 2": self.eta0 <= self.eta1 / 2 * slack,
            "eta1 <= eta2 < 1": self.eta1 <= self.eta2 < 1,
            "eta0 + kappa_m / 2 <= (1 - eta2) / 2": 2 * self.eta0 + self.kappa_m + self.eta2
            <= slack,
            "0 < gamma1 < 1 < gamma2": 0 < self.gamma1 < 1 < self.gamma2,
        }
        if broken := [text for text, holds in conditions.items() if not holds]:
            raise ValueError(f"{self} is not valid: convergence needs {' and '.join(broken)}.")
