from jaxloop import graphs
from jaxloop.errors import *
from jaxloop.graphs.graph import Graph
from jaxloop.methods import *
from jaxloop.model import Ising, stack
from jaxloop.solve import solve, log_z
from jaxloop.response import *
