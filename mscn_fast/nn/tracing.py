"""More names in pickles of modules that version 0.1 accelerated. What they hold is read and dropped."""


class Chain:
    def __new__(cls, *fields: object) -> "Chain":
        return super().__new__(cls)


Token = Chain
