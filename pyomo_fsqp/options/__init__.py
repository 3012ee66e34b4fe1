"""The options: their declarations, other solvers' names for them, and options files."""

from pyomo_fsqp.options.aliases import ALIASES, translate
from pyomo_fsqp.options.declarations import ALGORITHMS, DECLARATIONS, FSQP, Options
from pyomo_fsqp.options.parsing import Parsed, parse_options

__all__ = ["ALGORITHMS", "ALIASES", "DECLARATIONS", "FSQP", "Options", "Parsed", "parse_options", "translate"]
