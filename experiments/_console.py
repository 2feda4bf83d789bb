"""Printing where the encoding lacks the symbols of mathematics, as it does on Windows."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_SPELLINGS = {
    **{"−": "-", "×": "x", "·": "*", "∞": "inf", "≤": "<=", "≥": ">=", "≈": "~", "ε": "eps"},
    **{"√": "sqrt ", "∫": "integral ", "∇": "grad ", "∂": "d", "⟨": "<", "⟩": ">", "½": "1/2"},
}


def _spelt(symbol: str) -> str:
    if symbol in _SPELLINGS:
        return _SPELLINGS[symbol]
    name, plain = unicodedata.name(symbol, ""), unicodedata.normalize("NFKC", symbol)
    if name.startswith("GREEK"):
        return name.split()[-1].lower().replace("lamda", "lambda")
    if plain.isascii():
        return "^" * unicodedata.decomposition(symbol).startswith("<super>") + plain
    return symbol.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


codecs.register_error("torchinstanton", _spell_out)


@contextmanager
def spelling_out() -> Iterator[None]:
    """Lets the standard streams spell out the symbols that they cannot encode."""
    with ExitStack() as stack:
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="torchinstanton")
        yield
