"""Text formatting: torque limits in messages and file names, and ASCII fallbacks for symbols."""

import codecs
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

PLAIN = "nnm-gym-plain"  # a codec error handler that writes unencodable symbols in ASCII
_IN_ASCII = {"∞": "inf", "≤": "<=", "τ": "tau", "∫": "integral ", "·": " ", "×": "x", "µ": "u"}
_IN_ASCII |= {"²": "^2", "π": "pi", "−": "-", "–": "-", "─": "-", "…": "...", "\u0307": "'"}


def _spell_out(error: Any) -> tuple[str, int]:
    lacking = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(char) or ascii(char)[1:-1] for char in lacking), error.end


codecs.register_error(PLAIN, _spell_out)


def printable(text: str, stream: Any) -> str:
    """Return `text` with ASCII in place of the symbols that `stream` cannot encode.

    Redirected output on Windows, for example, is encoded as cp1252.
    """
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, PLAIN).decode(encoding)


def limit_text(limit: ArrayLike, between: str = ":") -> str:
    """Format a torque limit as on the command line: "0.5", or "0.5:0.2" for an unequal pair."""
    texts = [f"{x:.10g}" for x in np.ravel(limit)]
    return between.join(texts if len(set(texts)) > 1 else texts[:1])


def file_name(kind: str, limit: ArrayLike) -> str:
    """Return the file name of a plan or an agent, such as plan-0.5.npz."""
    return f"{kind}-{limit_text(limit, '_')}.npz"
