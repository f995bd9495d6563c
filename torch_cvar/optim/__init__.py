"""Projected optimisation, the paper's schedules, and the natural gradient."""

from torch_cvar.optim._natural import natural_gradient_
from torch_cvar.optim._projected import ProjectedOptimizer, ProjectedSGD
from torch_cvar.optim._projections import Box, L2Ball, Simplex
from torch_cvar.optim._schedules import HarmonicLR, growing_batch_size
