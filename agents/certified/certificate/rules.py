"""What keeps a planner within the proof."""


class IllegalMove(RuntimeError):
    """A planner asked for something that the proof does not cover. The certificate is unchanged."""


def require(holds: object, rule: str) -> None:
    """Refuse a move that breaks this rule."""
    if not holds:
        raise IllegalMove(rule)
