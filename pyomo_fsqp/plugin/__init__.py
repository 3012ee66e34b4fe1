"""The way in from Pyomo. Importing this registers the solver `fsqp` and the transformation `fsqp.epigraph`."""

import pyomo.environ  # noqa: F401 (Pyomo's own plugins, among them the writer's)
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.base import TransformationFactory
from pyomo.opt import SolverFactory as LegacySolverFactory

from pyomo_fsqp.plugin.epigraph import Epigraph
from pyomo_fsqp.plugin.legacy import LegacySolver
from pyomo_fsqp.plugin.mindtpy import join_mindtpy
from pyomo_fsqp.plugin.minimax import Minimax
from pyomo_fsqp.plugin.solver import Solver
from pyomo_fsqp.plugin.tools import cross_check, multistart
from pyomo_fsqp.plugin.walkers import teach_max_and_min

__all__ = ["Minimax", "cross_check", "multistart"]

_DOC = "Feasible SQP and minimax solver"
SolverFactory.register("fsqp", doc=_DOC)(Solver)
LegacySolverFactory.register("fsqp", doc=_DOC)(LegacySolver)
TransformationFactory.register("fsqp.epigraph", doc="Write each Minimax in epigraph form.")(Epigraph)
teach_max_and_min()
join_mindtpy()
