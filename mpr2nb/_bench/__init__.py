"""Many runs."""

from mpr2nb._base.compat import former_names

__getattr__ = former_names(__name__)
