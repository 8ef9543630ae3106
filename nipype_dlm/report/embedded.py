"""Binary data that travel inside the page."""

import base64
import gzip

# Higher levels take several times as long to save a few per cent.
_LEVEL = 3


class EmbeddedData:
    """Compressed bytes, as text. What several contrasts share is stored once."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self._numbers: dict[bytes, int] = {}

    def add(self, content: bytes) -> int:
        """Embed some bytes, and return the number by which the page's script finds them."""
        if content not in self._numbers:
            self._numbers[content] = len(self.texts)
            self.texts.append(base64.b64encode(gzip.compress(content, _LEVEL, mtime=0)).decode())
        return self._numbers[content]
