"""What the judge counts as nothing. These define a minimum, so none is tuned or switched off.

Curvatures are those of the Hessian scaled to a unit diagonal, and lengths are shares of x.
"""

ROUNDINGS = 4.0  # unit roundoffs: the least noise in f, and in x
SURE = 4.0  # a change must be so many times the noise, and a noise so many deviations
LAST_DIGITS = 1e3  # unit roundoffs of a variable, that a step may still change
CLEAR = 100.0  # a factor that no error of an estimate explains

# The quadratic model is tested where it raises f by this many times what f hides.
PROBED = 1e6
FOLLOWS = 0.9  # the share of its predicted change that a slope may miss. A plateau misses all.
UNSEEN = 1e-3  # the part of a random vector along any one direction is seldom less
MAX_PROBES = 8
LANCZOS_STEPS = 16
RESIDUAL = 1e-6  # of an iterative solve that has ended
SOFT = 1e-7  # a curvature whose direction may be a curved valley's

# Along a line.
RISE = 1e4  # times the margin: f is followed up to there, to see how it rises
STEEPEST_POWER = 24.0  # beyond which f is taken to rise as the tail of an exponential does
SMOOTH_POWER = 1.3  # and below which as it does at a kink
SLOPED = 0.1  # of that rise: what the slope at a smooth minimum cannot explain
UNDETERMINED = 0.01  # a length over which a direction without curvature stays level
ONE_BY_ONE = 24  # variables, and directions, that are each tried alone
