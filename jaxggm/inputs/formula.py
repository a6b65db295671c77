"""Generating classes as R users write them: `~ a:b:c + c*d`."""

import re

from jaxggm.errors import InputError

_NAME = re.compile(r"\s*(?:`([^`]+)`\s*|([^`~+:*]*))([+:*]|\Z)")


def parse_formula(text: str) -> list[tuple[str, ...]]:
    """Split a formula into its terms, each a tuple of names.

    `+` parts the terms and `:` or `*` joins the names of one. A leading `~` is optional. A name
    that holds one of these signs goes in backticks.
    """
    body = text.strip().removeprefix("~").strip()
    terms: list[tuple[str, ...]] = []
    names: list[str] = []
    place, sign = 0, "+" if body else ""
    while sign:
        match = _NAME.match(body, place)
        name = match and (match[1] or match[2].strip())
        if not match or not name:
            where = f"at {body[place : place + 20].strip()!r}" if body[place:] else "at its end"
            raise InputError(
                f"The formula needs a variable's name {where}. Write terms such as "
                "'a:b:c + c:d', with nothing to the left of '~', and put a name in backticks "
                "if it holds '+', ':', '*' or '~'."
            )
        names.append(name)
        place, sign = match.end(), match[3]
        if sign in ("+", ""):
            terms.append(tuple(dict.fromkeys(names)))
            names = []
    return terms
