"""The warnings of one run."""

import logging
from collections.abc import Callable, Iterable

from rbfpipe.config.secrets import redact

Warn = Callable[[str], None]

log = logging.getLogger("rbfpipe")


class WarningLog:
    """Logs each warning once, with no secret in it, and keeps it for the summary."""

    def __init__(self, already_logged: Iterable[str] = ()) -> None:
        self.messages = list(already_logged)

    def warn(self, message: str) -> None:
        message = redact(message)
        if message not in self.messages:
            self.messages.append(message)
            log.warning("%s", message)
