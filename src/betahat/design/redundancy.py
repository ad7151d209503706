"""Which factors of each term are coded by contrasts, and which by an indicator per level.

The rule is patsy's. A term's cells split into one piece for each subset of its factors: that
subset's pure interaction. The term keeps the pieces that no earlier term with the same numerics
has. Then, wherever two pieces differ by one factor, the smaller joins the larger, and that factor
is coded in full. Subsets are bit masks here, as patsy's own search takes minutes on twelve factors.
"""

from collections.abc import Container, Iterator, Sequence
from itertools import combinations

# By factor, whether it is coded in full.
Coding = dict[str, bool]


def choose_codings(terms: Sequence[Sequence[str]], factors: Container[str]) -> list[list[Coding]]:
    """For each term, the coding of each of its subterms. Terms come with the smallest first."""
    bits: dict[str, int] = {}
    taken: dict[frozenset[str], set[int]] = {}
    codings = []
    for term in terms:
        own = {name: bits.setdefault(name, 1 << len(bits)) for name in term if name in factors}
        earlier = taken.setdefault(frozenset(term).difference(own), set())
        pieces = [subset for subset in _subsets(list(own.values())) if subset not in earlier]
        earlier.update(pieces)
        codings.append(
            [
                {name: bool(bit & full) for name, bit in own.items() if bit & (reduced | full)}
                for reduced, full in _joined(pieces, list(own.values()))
            ]
        )
    return codings


def _subsets(bits: list[int]) -> Iterator[int]:
    for size in range(len(bits) + 1):
        yield from map(sum, combinations(bits, size))


def _joined(pieces: list[int], bits: list[int]) -> list[tuple[int, int]]:
    """Subterms as their reduced and their full factors. The earliest that can join, does."""
    slots: list[tuple[int, int] | None] = [(piece, 0) for piece in pieces]
    places = {(piece, 0): place for place, piece in enumerate(pieces)}
    place = 0
    while place < len(slots):
        if (small := slots[place]) is None:
            place += 1
            continue
        reduced, full = small
        larger = ((places.get((reduced | bit, full), -1), bit) for bit in bits)
        target, bit = min((found for found in larger if found[0] > place), default=(-1, 0))
        if not bit:
            place += 1
            continue
        del places[small], places[reduced | bit, full]
        full |= bit
        slots[place], slots[target], places[reduced, full] = None, (reduced, full), target
        # The new subterm may take in one that was passed over.
        smaller = (places.get((reduced & ~bit, full), place) for bit in bits if reduced & bit)
        place = min([place, *smaller])
    return [slot for slot in slots if slot is not None]
