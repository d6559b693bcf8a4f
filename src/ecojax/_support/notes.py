"""Remarks for the user that a search gathers on its way."""


class Notes(list[str]):
    """They keep their order, and each is made once."""

    def add(self, text: str) -> None:
        """Make a remark, unless it has been made."""
        if text not in self:
            self.append(text)
