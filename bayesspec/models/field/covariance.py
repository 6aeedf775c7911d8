"""The covariance of a field, given values of its parameters.

    C((s, t, i), (s', t', j)) = sum_c B_c[i, j] f_c(s, s', t - t')

Each term f_c is a Matérn or a ladder of them. It may have a law in time, or parameters that vary
over the plane. B_c is its matrix between the variables i and j, and is 1 for a single variable.
The values are named as in the graph: "theta", and if need be "splines" and "coregion".
"""

from dataclasses import replace

import numpy as np

from bayesspec.gp.covariance.matern import Kernel, MaternKernel
from bayesspec.gp.covariance.parameters import Parameters
from bayesspec.gp.kriging.simulation import matern_fields
from bayesspec.models.field.inputs import Inputs
from bayesspec.models.field.several.kernel import CoregionalKernel, label_points, variable_of
from bayesspec.models.field.space_time.kernel import SpaceTimeKernel
from bayesspec.models.field.space_time.layout import DETAIL
from bayesspec.models.field.space_time.parameters import Parts, Structure
from bayesspec.models.field.varying.kernel import NonstationaryKernel
from bayesspec.models.field.varying.surfaces import Surfaces
from bayesspec.runtime.arrays import Array
from bayesspec.runtime.records import record

_COVER = 60  # points along each axis, at which the surfaces' range is found


@record("dynamics")
class Dynamics:
    """How a field changes in time."""

    structure: Structure
    speed: float  # turns a time lag into a length, at which near events are the informative ones
    start: float  # of the data's times
    span: float


@record("field_covariance")
class FieldCovariance:
    dynamics: Dynamics | None = None
    surfaces: Surfaces | None = None
    label_unit: float = 0.0  # as for `label_points`

    @property
    def detail(self) -> int:
        """As for `Sites`."""
        return 1 if self.dynamics is None else DETAIL

    def points(self, inputs: Inputs) -> Array:
        """As a `Kernel` takes them: one array, with space, then any time, then any labels."""
        points = inputs.space
        if self.dynamics is not None and inputs.time is not None:
            when = self.dynamics.speed * (inputs.time - self.dynamics.start)
            points = np.column_stack([points, when])
        if inputs.variable is None or inputs.sample is None:
            return points
        return label_points(points, inputs.variable, inputs.sample, self.label_unit)

    def variable_of(self, points: Array) -> Array:
        return variable_of(points, self.label_unit)

    def kernel(self, values: dict[str, Array]) -> Kernel:
        if "coregion" in values:
            return CoregionalKernel(self.terms(values), values["coregion"], self.label_unit)
        if self.dynamics is not None:
            return self.event_kernel(values["theta"])
        return self._of_entries(values, np.arange(len(values["theta"])))

    def event_kernel(self, theta: Array) -> SpaceTimeKernel:
        assert self.dynamics is not None
        d = self.dynamics
        return SpaceTimeKernel(theta, d.structure, d.speed, d.span)

    def terms(self, values: dict[str, Array]) -> list[Kernel]:
        """The f_c, each with the nugget."""
        if (d := self.dynamics) is not None:
            parts, one = Parts.unpack(values["theta"], d.structure), replace(d.structure, parts=1)
            each = (parts.alone(k).pack() for k in range(d.structure.parts))
            return [SpaceTimeKernel(theta, one, d.speed, d.span) for theta in each]
        places = Parameters.unpack(np.arange(len(values["theta"])))
        whole = len(values.get("coregion", ())) == 2  # one term, which may be a ladder
        return [
            self._of_entries(values, own.pack()) for own in ([places] if whole else places.each())
        ]

    def marginal(self, values: dict[str, Array], j: int) -> Array:
        """The `theta` of one variable by itself."""
        if "coregion" not in values:
            return values["theta"]
        *sills, nugget = values["coregion"][:, j, j]
        if self.dynamics is None:
            p = Parameters.unpack(values["theta"])
            return p._replace(sill=p.sill * sills, nugget=nugget).pack()
        parts = Parts.unpack(values["theta"], self.dynamics.structure)
        return parts._replace(sill=parts.sill * np.c_[sills], nugget=nugget).pack()

    def draw(
        self, values: dict[str, Array], inputs: Inputs, count: int, rng: np.random.Generator
    ) -> Array:
        """Fields with their nugget, of every variable at each row: (rows * variables, count)."""
        if "coregion" in values:
            samples = np.indices((len(inputs.space), values["coregion"].shape[1]))[0]
            inputs = inputs.for_each_variable(samples)
        return matern_fields(self.points(inputs), self.kernel(values), count, rng)

    def _of_entries(self, values: dict[str, Array], entries: Array) -> Kernel:
        theta, surfaces = values["theta"], self.surfaces
        if surfaces is None or "splines" not in values:
            return MaternKernel(theta[entries])
        low, high, splines = surfaces.grid.low, surfaces.grid.high, values["splines"]
        cover = low + np.indices((_COVER, _COVER)).reshape(2, -1).T * ((high - low) / (_COVER - 1))
        return NonstationaryKernel(
            lambda points: np.ascontiguousarray(surfaces.local(theta, splines, points)[:, entries]),
            cover,
        )
