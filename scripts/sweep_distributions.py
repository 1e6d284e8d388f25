"""Check every method of each distribution, with its gradient and Hessian, against SciPy.

python scripts/sweep_distributions.py [NAME ...]
"""

import sys
import warnings
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parents[1] / folder) for folder in ("", "tests/compiler")]

from distribution_checks import NAMES, check_family, methods_of

if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    for name in sys.argv[1:] or NAMES:
        check_family(name, methods_of(name), hessian=True)
        print(name, "agrees", flush=True)
