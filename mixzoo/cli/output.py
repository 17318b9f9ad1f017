"""Where results go: checked before the work starts, and replaced together after it."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from mixzoo.cli.terminal import tell
from mixzoo.runtime.progress import busy

Force = Annotated[bool, Option("--force", help="Replace results that are already there.")]
Writer = Callable[[Path], object]


@dataclass
class Output:
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="A folder for the report and other results.")
    ] = None
    force: Force = False

    def check(self, names: Iterable[str], *inputs: str | Path | None) -> None:
        """Refuse now what would otherwise fail, or destroy something, after a long fit."""
        if self.out is None:
            return
        folder = self.out.expanduser()
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir():
            raise NotADirectoryError(f"--out: {nearest} is not a folder.")
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(f"--out: you may not write in {nearest}.")
        sources = [path for source in inputs if source and (path := Path(source).expanduser()).exists()]
        existing = [folder / name for name in names if (folder / name).exists()]
        for path in existing:
            if not path.is_file():
                raise FileExistsError(f"--out: {path} is not an ordinary file, so it cannot be replaced.")
            if any(map(path.samefile, sources)):
                raise FileExistsError(f"--out: {path} is an input of this command. Write somewhere else.")
        if existing and not self.force:
            raise FileExistsError(
                f"There are results already: {', '.join(map(str, existing))}. "
                "Pass --force to replace them, or choose another --out."
            )

    def write(self, writers: Mapping[str, Writer]) -> None:
        """Write every file in full before any of them takes the place of an earlier one."""
        from mixzoo.runtime.atomic import replace_together

        assert self.out is not None
        folder = self.out.expanduser()
        folder.mkdir(parents=True, exist_ok=True)
        with busy("Writing the results"):
            replace_together(folder, writers)
        tell(f"Wrote {', '.join(str(folder / name) for name in writers)}")
