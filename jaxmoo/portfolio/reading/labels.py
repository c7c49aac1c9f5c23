"""What a label says that its column holds."""

import enum
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

from jaxmoo.portfolio.aligning import listing
from jaxmoo.portfolio.reading import vocabulary
from jaxmoo.portfolio.reading.numbers import Cell

Side = Literal["start", "end"]
SIDES: tuple[Side, Side] = ("end", "start")

# A word ends at punctuation, at a change of case, and after each Chinese or Japanese character.
_WORD = re.compile(r"[\u3040-\u9fff]|[A-Z]+(?=[A-Z][a-z])|[A-Z0-9]*[^\W_A-Z\u3040-\u9fff]+|[A-Z]+")
_BRACKETS = re.compile(r"\(.*\)|\[.*\]")
_NUMBERING = re.compile(r"^\d[a-z]?\. |\.\d+$")  # "4. close", and "Close.1" from pandas
_MOST_WORDS = 6  # in the name of a field
_LONGEST_TICKER = 4
_LONGEST_ABBREVIATION = 2  # in letters; so short a word may be a ticker or its suffix, in any case
MOST_LABELS_SHOWN = 12  # in an error that asks the user to choose one


class Kind(enum.Enum):
    """What a field holds, from the most preferred price on. Each value is its list of words."""

    ADJUSTED_CLOSE = vocabulary.ADJUSTED_CLOSE
    CLOSE = vocabulary.CLOSE
    OPEN = vocabulary.OPEN
    HIGH = vocabulary.HIGH
    LOW = vocabulary.LOW
    OTHER_PRICE = vocabulary.OTHER_PRICE
    SIZE = vocabulary.SIZE
    RETURN = vocabulary.RETURN
    OTHER = vocabulary.OTHER


NEAR_THE_CLOSE = (Kind.OPEN, Kind.HIGH, Kind.LOW, Kind.OTHER_PRICE)


class Field(NamedTuple):
    """A column of one asset's quotes. Of two prices, the one with the lower rank is preferred."""

    kind: Kind
    rank: int

    @property
    def is_price(self) -> bool:
        return self.kind in (Kind.ADJUSTED_CLOSE, Kind.CLOSE)


def key(label: Cell) -> str:
    """Reduce a label to its letters and digits, without case, accents or a unit in brackets."""
    return _letters(_BRACKETS.sub("", unicodedata.normalize("NFKC", str(label))))


def _letters(text: str) -> str:
    decomposed = unicodedata.normalize("NFKD", text.casefold())
    decomposed = decomposed.replace("\u0131", "i")  # the Turkish dotless i has no decomposition
    return "".join(filter(str.isalnum, decomposed))


@functools.cache
def keys(words: str) -> tuple[str, ...]:
    """Return the keys of one of the vocabulary's lists."""
    return tuple(map(key, words.split()))


_BY_PREFERENCE = [(kind, word) for kind in Kind for word in keys(kind.value)]
_FIELDS = {word: Field(kind, rank) for rank, (kind, word) in enumerate(_BY_PREFERENCE)}
_QUALIFIERS = {*keys(vocabulary.QUALIFIERS), *keys(vocabulary.ADJUSTED)}
_CURRENCIES = set(keys(vocabulary.CURRENCIES))


def is_date_label(label: Cell) -> bool:
    """Tell whether a label is a word for the date."""
    return key(label) in keys(vocabulary.DATE)


@functools.lru_cache(maxsize=4096)
def field_of(label: Cell) -> Field | None:
    """Return the field that a whole label names, as ``Adj. Close (USD)`` or ``PX_VOLUME`` do."""
    text = _NUMBERING.sub("", unicodedata.normalize("NFKC", str(label)))
    bare = _BRACKETS.sub("", text)
    found = _FIELDS.get(_letters(text)) or _FIELDS.get(_letters(bare))
    if found is None:
        words = [word for word in map(_letters, _WORD.findall(bare)) if word not in _CURRENCIES]
        found = _qualified_field(words)
    is_only_signs = text.strip(" +-/") == "%" or text == "+/-"
    is_price_in_percent = found is not None and found.is_price and "%" in text
    if is_only_signs or is_price_in_percent:
        return _FIELDS["change"]
    return found


def kind_of(label: str) -> Kind | None:
    """Return the kind of the field that a whole label names."""
    field = field_of(label)
    return None if field is None else field.kind


def _qualified_field(words: list[str]) -> Field | None:
    """Return the field that the words name, apart from qualifiers such as ``px``."""
    if found := _FIELDS.get("".join(words)):
        return found
    name = "".join(word for word in words if word not in _QUALIFIERS)
    is_one_letter = len(name) <= 1 and name.isascii()  # too little to go by, beside other words
    found = None if is_one_letter else _FIELDS.get(name)
    is_adjusted = any(word in keys(vocabulary.ADJUSTED) for word in words)
    if found is not None and found.is_price and is_adjusted:
        return _FIELDS["adjclose"]
    return found


def may_be_ticker(label: str) -> bool:
    """Tell whether a field's name is also how a ticker is written: OPEN, LOW, NAV or V."""
    if not label.isascii() or not label.isalpha():
        return False
    if len(label) <= _LONGEST_ABBREVIATION:
        return True
    return len(label) <= _LONGEST_TICKER and label.isupper()


def may_be_asset(label: str) -> bool:
    """Tell whether a field's name is written like a ticker, or is a word like Value or Mid."""
    return may_be_ticker(label) or key(label) in keys(vocabulary.EVERYDAY)


def is_short(label: str) -> bool:
    """Tell whether a field's name could be a ticker in any case: Last, nav or Vol."""
    return may_be_ticker(label.upper())


def split_label(label: str, side: Side, price: str | None = None) -> tuple[str, str] | None:
    """Split ``Close_AAPL`` or ``AAPL.Close`` into the asset and the field on the given side.

    ``price`` is the user's name for the price's field, which may be in no vocabulary.
    """
    spans = [match.span() for match in _WORD.finditer(label)]
    most_words = min(len(spans) - 1, _MOST_WORDS)  # one word is left for the asset
    for n_words in range(most_words, 0, -1):  # the longest field first
        if side == "start":
            _, cut = spans[n_words - 1]
            field, asset = label[:cut], label[cut:]
        else:
            cut, _ = spans[-n_words]
            asset, field = label[:cut], label[cut:]
        words = [_letters(word) for word in _WORD.findall(field)]
        name = "".join(words)
        is_given = price is not None and name == key(price)
        # A lone letter belongs to a ticker, as in VOD.L and 7203.T_Close.
        is_suffix = name.isascii() and (len(name) <= _LONGEST_ABBREVIATION or len(words[0]) == 1)
        if is_given or (_qualified_field(words) is not None and not is_suffix):
            asset = _trimmed(asset)
            return None if _is_qualifier(asset, label) else (asset, _trimmed(field))
    return None


def _trimmed(part: str) -> str:
    """Strip what joined the part to the rest of its label, and the brackets of a printed tuple."""
    part = part.strip(" _.,:;|/-'\"")
    if part.count("(") != part.count(")") or (part.startswith("(") and part.endswith(")")):
        part = part.strip(" ()'\",")
    return part


def _is_qualifier(rest: str, label: str) -> bool:
    """Tell whether the rest of a label only describes the field, and names no asset."""
    name = _letters(rest)
    is_unit = name in _CURRENCIES and f"({rest})" in label
    is_numbering = _NUMBERING.search(label) is not None and len(name) <= _LONGEST_ABBREVIATION
    return is_unit or is_numbering or name in ("", *keys(vocabulary.NEVER_ASSETS))


def field_names(label: str) -> list[str]:
    """Return a label, and the names of fields with which it begins or ends."""
    names = [label]
    for side in SIDES:
        if parts := split_label(label, side):
            _, field = parts
            names.append(field)
    return names


def names_a_size(label: str) -> bool:
    """Tell whether a label has a word like volume; not a short one, as Vol may be volatility."""
    return any(kind_of(name) is Kind.SIZE for name in field_names(label) if not is_short(name))


def best_prices(labels: Sequence[str], given: str | None) -> list[int]:
    """Return the positions of the user's price label, or else of the most preferred one."""
    if given is not None:
        return matching(labels, given)
    fields = dict(enumerate(map(field_of, labels)))
    ranks = {i: field.rank for i, field in fields.items() if field and field.is_price}
    best = min(ranks.values(), default=None)
    return [i for i, rank in ranks.items() if rank == best]


def matching(labels: Sequence[str], given: str) -> list[int]:
    """Return the positions of a label as it is written or, failing that, of its key."""
    exact = [i for i, label in enumerate(labels) if label == given]
    if exact or not key(given):
        return exact
    return [i for i, label in enumerate(labels) if key(label) == key(given)]


def find_label(labels: Sequence[str], option: str, given: str) -> int:
    """Return the position of the one column that an option names."""
    found = matching(labels, given)
    if not found:
        shown = listing(labels, MOST_LABELS_SHOWN)
        raise ValueError(f"{option}={given!r} is not one of the columns {shown}")
    if len(found) > 1:
        raise ValueError(f"{option}={given!r} is the label of several columns; rename them")
    return found[0]
