"""The user's modules that a run needs, and how a submitter comes to hold their current code."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator, Sequence
from itertools import chain

from msgspec import Struct, structs

from dagrun.errors import PipelineError, Problem
from dagrun.tasks import finding, modules, sources
from dagrun.tasks.dependencies import imported_by
from dagrun.tasks.scripts import Script
from dagrun.tasks.sources import ImportedFile


class Project(Struct, frozen=True):
    """Embedded workers get this with a run, since they share the submitter's files."""

    include: tuple[str, ...]  # imported in this order, before any task's module
    folder: str  # the working one
    roots: tuple[str, ...]  # the folders that its files are imported from
    path: tuple[str, ...]  # the user's own part of the submitter's import path
    made_at: float
    # What built the Dag: a file that dagrun loaded, or the running script.
    program: str | Script | None = None

    @classmethod
    def here(cls, include: Sequence[str], program: str | Script | None = None) -> Project:
        specs = [*include, program] if isinstance(program, str) else include
        path = tuple(finding.programs_path())
        return cls(tuple(include), os.getcwd(), _roots_of(specs), path, time.time(), program)

    @property
    def folders(self) -> tuple[str, ...]:
        """Where its modules are looked for, in order."""
        return tuple(dict.fromkeys([*self.roots, *self.path, self.folder]))

    def also_using(self, specs: Sequence[str]) -> Project:
        """The project of a run that also calls tasks in these modules of the worker's."""
        return structs.replace(self, roots=self.roots + _roots_of(specs))

    def import_program(self) -> None:
        if isinstance(self.program, Script):
            self.program.module()
        elif self.program:
            modules.include(self.program)

    def namesakes(self) -> list[ImportedFile]:
        """The modules that this process holds under a name that means another file here."""
        folders = self.folders
        return [
            held
            for held in sources.imported()
            if finding.folder_of(held.name, held.file) not in self.roots
            and (meant := finding.locate(held.name, folders))
            and os.path.realpath(meant) != os.path.realpath(held.file)
        ]

    def files(self) -> Iterator[tuple[str, str, str]]:
        """Each of its own included modules, as a name, a file and the folder it is found in."""
        program = [self.program] if isinstance(self.program, str) else []
        for spec in (*self.include, *program):
            if modules.is_file(spec):
                root, name = finding.package_of(spec)
                yield name, spec, root
            elif file := finding.locate(spec, [self.folder]):
                yield spec, file, self.folder

    def uses(self) -> dict[str, str]:
        """The user's modules that it includes, or that those import: each one's file by name."""
        files, folders = list(self.files()), self.folders
        imports = (imported_by(name, file, folders).items() for name, file, _ in files)
        return dict(chain(*imports)) | {name: file for name, file, _ in files}


def _roots_of(specs: Sequence[str]) -> tuple[str, ...]:
    return tuple(finding.package_of(spec)[0] for spec in specs if modules.is_file(spec))


def check_imports(project: Project) -> None:
    """Refuse files that mean different modules by one name. A process can hold only one."""
    files = list(project.files())
    if len({root for _, _, root in files}) < 2:
        return
    meanings = {(name, file): file for name, file, _ in files}
    imports = {
        (name, file): importer
        for importer_name, importer, root in files
        for name, file in imported_by(importer_name, importer, [root, project.folder]).items()
        if name not in sys.stdlib_module_names
    }
    users = meanings | imports
    for (name, file), importer in sorted(imports.items()):
        for (other_name, other), user in users.items():
            if other_name == name and not os.path.samefile(file, other):
                ours, theirs, user = map(os.path.relpath, (file, other, user))
                needed = "" if user == theirs else f", which {user} imports,"
                message = (
                    f"it imports {ours} as {name!r}, but {theirs}{needed} has that name too, and "
                    "a process holds only one. Rename one of them, or make each folder a package "
                    "with a name of its own."
                )
                raise PipelineError(Problem(message, os.path.relpath(importer)))


def refresh(project: Project) -> None:
    """Make a submitter forget its edited modules, and other projects' namesakes."""
    if sources.importing.get():
        return
    finding.prefer(project.folders)
    held = list(sources.imported())
    outdated = {*project.namesakes(), *(source for source in held if source.has_changed())}
    if not outdated:
        return
    # Any included module may have copied from them. The program's own stay, unless the project
    # imports them and they are out of date.
    names, folders = {source.name for source in outdated}, project.folders
    needed = project.uses()

    def is_affected(source: ImportedFile) -> bool:
        return not names.isdisjoint([source.name, *imported_by(source.name, source.file, folders)])

    modules.forget(s.name for s in held if s.is_included or (s.name in needed and is_affected(s)))
