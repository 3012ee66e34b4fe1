"""`python -m tests.options_page` rewrites the tables of docs/options.md from the declarations."""

import re
from pathlib import Path

from pyomo_fsqp.options import ALGORITHMS, ALIASES, DECLARATIONS
from pyomo_fsqp.options.npsol import PHRASES

PAGE = Path(__file__).parent.parent / "docs" / "options.md"


def table(headings, rows):
    return "".join("| " + " | ".join(cells) + " |\n" for cells in [headings, ["---"] * len(headings), *rows])


def option_row(option):
    only = "" if option.only == ALGORITHMS else " Only for " + ", ".join(f"`{name}`" for name in option.only) + "."
    default = "unset" if option.default is None else f"`{option.default}`"
    return f"`{option.name}`", default, option.domain.description, option.doc + only


def tables():
    aliases = [(f"`{name}`", alias.source, alias.doc) for name, alias in ALIASES.items()]
    phrases = [(phrase.capitalize(), ("" if m.settings else "no effect: ") + m.doc) for phrase, m in PHRASES.items()]
    return {
        "options": table(("Option", "Default", "Values", "Meaning"), map(option_row, DECLARATIONS.values())),
        "aliases": table(("Name", "From", "Here"), aliases),
        "phrases": table(("Phrase", "Here"), phrases),
    }


def current_page():
    generated = tables()
    pattern = r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)"
    return re.sub(pattern, lambda m: m[1] + generated[m[2]] + m[3], PAGE.read_text("utf-8"), flags=re.DOTALL)


if __name__ == "__main__":
    PAGE.write_text(current_page(), "utf-8")
