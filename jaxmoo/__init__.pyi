from . import problems as problems
from .model.problem import Problem as Problem
