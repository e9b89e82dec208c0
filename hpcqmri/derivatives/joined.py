"""The tables at the top of a folder of several methods: those of each method, one after another."""

import contextlib
import itertools
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

from hpcqmri.derivatives.methods import datasets_in, read_methods
from hpcqmri.io.storage.files import committed, read_own_json, tsv_line, write_json
from hpcqmri.runtime.session import exclusive_access

_MISSING = tsv_line([None])


def _copy_rows(source: TextIO, heading: list[str], target: TextIO, columns: list[str]) -> None:
    if heading == columns:
        shutil.copyfileobj(source, target)
    elif heading == columns[: len(heading)]:  # as in regions.tsv, which has millions of rows
        ending = f"\t{_MISSING}" * (len(columns) - len(heading)) + "\n"
        target.writelines(line.rstrip("\n") + ending for line in source)
    else:
        for line in source:
            cells = dict(zip(heading, line.rstrip("\n").split("\t"), strict=False))
            target.write("\t".join([cells.get(column, _MISSING) for column in columns]) + "\n")


def _join(tables: Sequence[Path], joined: Path) -> list[str]:
    """Write the rows of those tables that exist under all their columns, which it returns. Without any, remove it."""
    with contextlib.ExitStack() as stack:
        sources = []
        for table in tables:
            with contextlib.suppress(FileNotFoundError):
                sources.append(stack.enter_context(table.open(encoding="utf-8-sig", errors="replace")))
        if not sources:
            joined.unlink(missing_ok=True)
            return []
        headings = [source.readline().rstrip("\n").split("\t") for source in sources]
        columns = list(dict.fromkeys(itertools.chain(*headings)))
        with committed(joined) as partial, partial.open("w", encoding="utf-8") as target:
            target.write("\t".join(columns) + "\n")
            for source, heading in zip(sources, headings, strict=True):
                _copy_rows(source, heading, target, columns)
    return columns


def join_tables(top: Path) -> None:
    """Write summary.tsv, regions.tsv and regions.json from the methods' own, if this is a folder of several."""
    if read_methods(top) is None:
        return
    with exclusive_access(top, "joining"):
        folders = [dataset.root for dataset in datasets_in(top)]
        _join([folder / "summary.tsv" for folder in folders], top / "summary.tsv")
        meanings: dict[str, object] = {}
        regions = []
        for folder in folders:
            described = read_own_json(folder / "regions.json")
            if described:
                meanings |= described
                regions.append(folder / "regions.tsv")
        columns = _join(regions, top / "regions.tsv")
        if columns:
            write_json(top / "regions.json", {column: meanings[column] for column in columns if column in meanings})
        else:
            (top / "regions.json").unlink(missing_ok=True)
