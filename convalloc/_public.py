from convalloc.errors import *
from convalloc.measures.combinations import Maximum
from convalloc.measures.criteria import G1, Bankier, Longford, MolefeClark
from convalloc.measures.precision import *
from convalloc.measures.sizes import *
from convalloc.measures.raw import *
from convalloc.measures.small_areas import *
from convalloc.measures.household import Household
from convalloc.population.variables import Variable
from convalloc.problem import *

__all__ = [n for n in dir() if not n.startswith("_")]
