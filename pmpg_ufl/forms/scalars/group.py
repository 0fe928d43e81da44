"""All the scalars of a flow, whose owned values follow each other in one array."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ...support.errors import InputError
from ...support.fields import function_of
from ...support.internals import writer
from ...support.parallel import largest_size, total
from ...support.sparse import slices
from .conditions import refuse_unknown_data
from .scalar import Scalar, field_of, scalar_names
from .transport import Carrier, Transport


class Scalars:
    """A sequence of `Transport`s, which may be empty. `nodes` are the entries whose values are given."""

    def __init__(self, scalars: list[Scalar], carrier: Carrier) -> None:
        self.comm, self.fields = carrier.u.comm, [scalar.T for scalar in scalars]
        refuse_unknown_data(carrier.conditions.data, self.fields)
        self._items = [
            Transport(scalar, name, carrier, [carrier.u, *self.fields])
            for scalar, name in zip(scalars, scalar_names(scalars), strict=True)
        ]
        self._views, self._writers = [T.dat.data_ro for T in self.fields], [writer(T) for T in self.fields]
        #: Where each one lies in the array, and among the `nodes`.
        self.slices, self.node_slices = (
            slices(map(len, self._views)),
            slices(len(item.conditions.nodes) for item in self),
        )
        given = (part.start + item.conditions.nodes for item, part in self.with_slices())
        self.nodes = np.concatenate([np.empty(0, int), *given])
        self.auxiliaries = [auxiliary for item in self for auxiliary in item.auxiliaries]
        self.roughnesses = [item.roughness for item in self if item.roughness is not None]

    def __iter__(self) -> Iterator[Transport]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> Transport:
        return self._items[index]

    def with_slices(self) -> Iterator[tuple[Transport, slice]]:
        return zip(self._items, self.slices, strict=True)

    def index(self, scalar: Any) -> int:
        """That of a `Scalar`, of its `Function` or of its name."""
        for index, item in enumerate(self):
            if item.T is field_of(scalar) or (isinstance(scalar, str) and scalar == item.name):
                return index
        names = [item.name for item in self] or "none"
        raise InputError(f"{scalar!r} is none of the problem's scalars, which are: {names}.")

    def read(self) -> np.ndarray:
        """A copy of what the user's `Function`s hold."""
        return np.concatenate(self._views)

    def functions(self, values: Any) -> list[fd.Function]:
        """New `Function`s with these values."""
        return [function_of(item.space, values[part]) for item, part in self.with_slices()]

    def at_nodes(self, values: Any) -> list[fd.Function]:
        """The same for values at the `nodes`, with zero elsewhere."""
        pairs = zip(self, self.node_slices, strict=True)
        return [function_of(item.space, values[part], nodes=item.conditions.nodes) for item, part in pairs]

    def check(self) -> None:
        for item, view in zip(self, self._views, strict=True):
            if not np.isfinite(largest_size(self.comm, view)):
                raise InputError(f"The scalar {item.name!r} holds NaN or infinite values.")

    def holds(self, values: Any) -> bool:
        """Whether this rank's entries are these."""
        return all((view == values[part]).all() for view, part in zip(self._views, self.slices, strict=True))

    def write(self, values: Any) -> None:
        for write, part in zip(self._writers, self.slices, strict=True):
            write(values[part])

    def set(self, values: Any) -> None:
        """Write them, and give the forms what follows from them."""
        self.write(values)
        self.update()

    def update(self) -> None:
        for auxiliary in self.auxiliaries:
            auxiliary.update()

    @cached_property
    def _rate_writers(self) -> list[Any]:
        return [writer(item.rate) for item in self]

    def set_rates(self, rates: np.ndarray) -> None:
        for write, part in zip(self._rate_writers, self.slices, strict=True):
            write(rates[part])

    def given_values(self) -> np.ndarray:
        """The present data at `nodes`."""
        return np.concatenate([np.empty(0), *(item.conditions.values() for item in self)])

    def transposed(self, weights: np.ndarray) -> list[Any]:
        """For each condition, the derivative of `weights`·`given_values()` by its own values."""
        pairs = zip(self, self.node_slices, strict=True)
        return [pair for item, part in pairs for pair in item.conditions.transposed(weights[part])]

    def with_given_values(self, values: np.ndarray) -> np.ndarray:
        values = values.copy()
        values[self.nodes] = self.given_values()
        return values

    def meet_conditions(self, values: np.ndarray) -> bool:
        return bool((self.sizes(self.with_given_values(values) - values) <= 1e-14 * self.sizes(values)).all())

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """The largest absolute value of each."""
        return np.array([largest_size(self.comm, values[part]) for part in self.slices])

    def rms(self, values: np.ndarray) -> np.ndarray:
        """The root mean square of each."""
        return np.sqrt(total(self.comm, np.array([values[part] @ values[part] for part in self.slices])) / self._counts)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Each less its mean, which a choice of units such as kelvin would change."""
        means = total(self.comm, np.array([values[part].sum() for part in self.slices])) / self._counts
        return np.concatenate([values[part] - mean for part, mean in zip(self.slices, means, strict=True)])

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.array([item.space.dim() for item in self])

    def has_backflow(self, u: np.ndarray) -> bool:
        return any(item.has_backflow(u) for item in self)

    def diffusivity_range(self) -> tuple[float, float]:
        ranges = [item.diffusivity_range() for item in self]
        return min((low for low, _ in ranges), default=np.inf), max((high for _, high in ranges), default=0.0)
