"""The one error that a call raises."""

from collections.abc import Iterable

from clearslot.wire.problems import Fault


class ClientError(Exception):
    """A call was refused, or was not answered.

    Attributes:
        status: The HTTP status, or `None` if there was no answer.
        errors: What was wrong and where, each with a `pointer` and a `detail`.
        auction_id: The id that `clear` sent. Sending the auction again with it is safe.
        auction_ids: Likewise, the ids that `clear_batch` sent, in order.
    """

    def __init__(
        self, detail: str, status: int | None = None, errors: Iterable[Fault] = ()
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.errors = list(errors)
        self.auction_id: str | None = None
        self.auction_ids: list[str] = []
