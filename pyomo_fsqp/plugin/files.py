"""The files that a solve writes when asked to keep them. Otherwise it writes none."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

from pyomo_fsqp.plugin.names import ComponentNames
from pyomo_fsqp.plugin.translation import Translation


class KeptFiles:
    """Files with one new stem in a folder: .nl, with `labels` also .row and .col, and what else is asked for."""

    def __init__(self, folder: str | os.PathLike[str], labels: bool) -> None:
        self._folder, self._labels = Path(folder), labels
        self.paths: list[Path] = []

    def write_problem(self, translation: Translation) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(".nl", "fsqp-", self._folder)
        with open(descriptor, "w", encoding="utf-8", newline="\n") as stream:
            stream.write(translation.text)
        self.paths.append(Path(name))
        if self._labels:
            rows = translation.written + translation.written_objectives
            for suffix, components in ((".row", rows), (".col", translation.variables)):
                names = ComponentNames(components, translation.model)
                self.paths.append(self.beside(suffix))
                self.paths[-1].write_text("".join(f"{name}\n" for name in names), encoding="utf-8")

    def beside(self, suffix: str) -> Path:
        """The path of a further file. `write_problem` comes first."""
        return self.paths[0].with_suffix(suffix)
