"""Default arguments that can be told from the same values when a user gives them.

Each reads and compares as its plain value, in a signature too.
"""


class Default:
    """A value that the user did not choose."""


class DefaultNumber(float, Default):
    pass


class DefaultChoice(str, Default):
    pass


class DefaultFlag(int, Default):
    def __repr__(self) -> str:
        return repr(bool(self))
