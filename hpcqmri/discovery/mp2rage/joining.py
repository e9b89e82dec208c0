"""Which pieces of a session make one MP2RAGE scan."""

import itertools
import math
from collections.abc import Hashable, Sequence

from hpcqmri.discovery.joining import Joining, Piece, Roles
from hpcqmri.discovery.mp2rage.evidence import Content, Identified, identify
from hpcqmri.discovery.mp2rage.timings import SHORTEST_TR
from hpcqmri.io.images import agreement
from hpcqmri.io.images.decoding import Part
from hpcqmri.io.images.sidecar import Sidecar

_OF_THE_SCAN = ("patientid", "patientname", "magneticfieldstrength", "slicepartialfourier")
_SIGNED_PARTS = ((Part.MAGNITUDE, Part.PHASE), (Part.REAL, Part.IMAGINARY))


def _roles(image: Identified, has_evidence: bool) -> list[Hashable]:
    if image.content is Content.BOTH:
        return [(Content.FIRST, image.part), (Content.SECOND, image.part)]
    if image.content in (Content.FIRST, Content.SECOND):
        # By the echo's number, not its time: two protocols' read-outs would otherwise complement each other.
        if image.echo_number > 1:
            return [(image.content, image.part, image.echo_number)]
        return [(image.content, image.part)]
    if image.content is Content.UNI:
        return [Content.UNI]
    if image.content is Content.UNKNOWN and not has_evidence:
        return [(Content.UNKNOWN, image.part)]
    return []


def _time_between_inversions(sidecar: Sidecar) -> float | None:
    times = map(sidecar.number, ("RepetitionTimePreparation", "RepetitionTime"))
    return next((time for time in times if time and time > SHORTEST_TR), None)


class Mp2rageJoining(Joining):
    """Joins UNI and each part of the read-outs. The read-outs name the maps."""

    free_labels = ("acq", "run", "rec", "desc")

    def roles(self, pieces: Sequence[Piece]) -> list[Roles]:
        sidecars: list[Sidecar] = []
        for piece in pieces:
            sidecars += piece.sidecars
        images = identify(sidecars)
        has_evidence = any(image.content not in (Content.UNKNOWN, Content.BY_PRODUCT) for image in images)
        by_path = {image.sidecar.image: _roles(image, has_evidence) for image in images}
        by_piece = []
        for piece in pieces:
            roles = []
            for path in piece.paths:
                roles += by_path[path]
            by_piece.append(frozenset(roles))
        return by_piece

    def is_whole(self, roles: Roles) -> bool:
        for parts in _SIGNED_PARTS:
            if roles.issuperset(itertools.product((Content.FIRST, Content.SECOND), parts)):
                return True
        return Content.UNI in roles

    def takes_more(self, roles: Roles) -> bool:
        return True  # the read-outs add the noise and their timings to UNI

    def names_the_scan(self, roles: Roles) -> bool:
        return bool(roles - {Content.UNI})

    def conflict(self, first: Piece, second: Piece) -> bool:
        ours = first.sidecars[0]
        theirs = second.sidecars[0]
        our_time = _time_between_inversions(ours)
        their_time = _time_between_inversions(theirs)
        if our_time and their_time and not math.isclose(our_time, their_time, rel_tol=0.01):
            return True
        if any(difference.key in _OF_THE_SCAN for difference in agreement.differences(ours, theirs)):
            return True
        are_converted = ours.image_type.strip() and theirs.image_type.strip()  # a hand-written sidecar names no agent
        if are_converted and agreement.has_contrast_agent(ours) != agreement.has_contrast_agent(theirs):
            return True
        return first.lies_elsewhere(second)
