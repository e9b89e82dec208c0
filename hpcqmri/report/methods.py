"""A methods paragraph to paste into a paper, for one series or for a cohort."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hpcqmri.report.procedure import Procedure, Sentence, listed, uncapitalised

_MOST_PROTOCOLS = 8  # that are spelled out


class Methods(NamedTuple):
    """Text to paste. Each reference begins with its number, as a list's own numbers aren't copied."""

    paragraphs: list[str]  # one for each method
    references: list[str]


def _opening(procedures: Counter[Procedure]) -> Iterator[Sentence]:
    protocols: Counter[str] = Counter()
    for procedure, count in procedures.items():
        protocols[procedure.scans] += count
    versions = listed(sorted({procedure.version for procedure in procedures}))
    first = next(iter(procedures))
    start = f"Maps of {first.maps} were computed with hpcqmri {versions}"
    if len(protocols) == 1:
        yield Sentence(f"{start} from {first.scans}")
        return
    yield Sentence(f"{start} from {protocols.total():,} series, which were acquired with {len(protocols):,} protocols")
    ranked = protocols.most_common()
    for number, (scans, count) in enumerate(ranked[:_MOST_PROTOCOLS], 1):
        yield Sentence(f"Protocol {number} ({count:,} series) comprised {scans}")
    remaining = sum(count for _, count in ranked[_MOST_PROTOCOLS:])
    if remaining:
        yield Sentence(f"The remaining {remaining:,} series had other settings")


def _sentences(procedures: Counter[Procedure]) -> Iterator[Sentence]:
    """Yield one method's sentences. One that holds for only some of its series says for how many."""
    yield from _opening(procedures)
    total = procedures.total()
    bodies = [(*procedure.before, *procedure.fit, *procedure.after) for procedure in procedures]
    for topic in zip(*bodies, strict=True):
        variants: Counter[Sentence] = Counter()
        for sentence, count in zip(topic, procedures.values(), strict=True):
            if sentence.text:
                variants[sentence] += count
        for sentence, count in variants.most_common():
            if count == total:
                yield sentence
            else:
                yield sentence._replace(text=f"In {count:,} of the {total:,} series, {uncapitalised(sentence.text)}")


def methods_paragraph(procedures: Iterable[Procedure]) -> Methods:
    """Describe any number of series, each given by its `procedure_of`. They may differ in protocol and in method."""
    by_method: dict[tuple[str, tuple[Sentence, Sentence]], Counter[Procedure]] = {}
    for procedure, count in Counter(procedures).items():
        method = procedure.maps, procedure.fit
        by_method.setdefault(method, Counter())[procedure] = count
    numbers: dict[str, int] = {}  # of the references, in the order that they are first cited

    def cited(sentence: Sentence) -> str:
        if not sentence.references:
            return f"{sentence.text}."
        marks = sorted(numbers.setdefault(reference, len(numbers) + 1) for reference in sentence.references)
        return f"{sentence.text} [{', '.join(map(str, marks))}]."

    paragraphs = [" ".join(map(cited, _sentences(alike))) for alike in by_method.values()]
    return Methods(paragraphs, [f"[{number}] {reference}." for reference, number in numbers.items()])
