"""Results that `pickle`, and so `multiprocessing` and joblib, can pass between processes."""

import pickle
from typing import Self


class Picklable:
    """A result holds its law's functions, many of them closures, which only cloudpickle can write."""

    def __getstate__(self) -> bytes:
        import cloudpickle

        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __copy__(self) -> Self:
        result = object.__new__(type(self))
        vars(result).update(vars(self))
        return result
