"""Notes that several tables share."""

from collections.abc import Collection

from betahat.errors import listing


def confounding_note(terms: Collection[str]) -> str | None:
    if not len(terms):
        return None
    return f"Wholly confounded with other terms, so with no df: {listing(terms, 20, quote=False)}."
