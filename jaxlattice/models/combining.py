"""Combining models into a composite, and naming its parameters."""

import collections
from typing import NamedTuple

from jaxlattice.models.composites import Composite, Part, Product, Starts, Sum
from jaxlattice.models.family import Family
from jaxlattice.models.layout import Layout
from jaxlattice.models.ranges import Nugget, Params, Path


class Operand(NamedTuple):
    """A model that is being combined with others.

    The `hidden` parameters are redundant scales. They are held at one, and get no name in the
    whole model.
    """

    family: Family
    fixed: Params
    hidden: frozenset[str] = frozenset()

    @property
    def free_scale(self) -> str | None:
        scale = self.family.scale
        return None if scale in self.fixed or scale in self.hidden else scale

    def without_scale(self) -> "Operand":
        """Return the operand with its scale hidden, if that is free."""
        return self._replace(hidden=self.hidden | {self.free_scale}) if self.free_scale else self

    def split(self) -> list["Operand"]:
        """Return the operands from which this composite was made."""
        assert isinstance(self.family, Composite)
        operands = []
        for family, names in self.family.parts:
            shown = {name for name, outer in names if outer not in self.hidden}
            fixed = {name: self.fixed[outer] for name, outer in names if outer in self.fixed}
            operands.append(Operand(family, fixed, frozenset(family.layout.ranges.keys() - shown)))
        return operands


def flattened(operands: list[Operand], kind: type[Composite], verb: str) -> list[Operand]:
    """Check that the operands have one dimension, and take apart those that are of this kind."""
    dimensions = [operand.family.ndim for operand in operands]
    if len(set(dimensions)) > 1:
        raise ValueError(
            f"models of ndim {' and '.join(map(str, dimensions))} cannot be {verb}; "
            "separable joins models of different axes"
        )
    found: list[Operand] = []
    for operand in operands:
        found += operand.split() if type(operand.family) is kind else [operand]
    return found


def _head(name: str) -> str:
    """Return the outermost key of a nested parameter's name, which is what gets a number."""
    return name.partition(".")[0] if isinstance(name, Path) else name


def _numbered(name: str, number: int) -> str:
    return type(name)(f"{_head(name)}_{number}{name.removeprefix(_head(name))}")


def combine(operands: list[Operand]) -> tuple[tuple[Part, ...], Layout, Params]:
    """Name the parameters of the whole model. Return its parts, its layout and its fixed values."""
    shown = [list(operand.family.layout.without(*operand.hidden).ranges) for operand in operands]
    uses = collections.Counter(head for names in shown for head in set(map(_head, names)))
    shared = {head for head, count in uses.items() if count > 1}
    # Numbering `sigma` may give a name that an operand has already. That is then numbered too.
    clashing = shared | {
        f"{head}_{number}"
        for number, names in enumerate(shown, 1)
        for head in shared.intersection(map(_head, names))
    }
    parts = []
    fixed: Params = {}
    for number, (operand, names) in enumerate(zip(operands, shown, strict=True), 1):
        outer = [_numbered(name, number) if _head(name) in clashing else name for name in names]
        parts.append(Part(operand.family, tuple(zip(names, outer, strict=True))))
        fixed |= parts[-1].with_outer_names(operand.fixed)
    items = [item for p in parts for item in p.with_outer_names(p.family.layout.ranges).items()]
    layout = Layout(tuple(items))
    if len(layout.ranges) < sum(map(len, shown)):
        raise ValueError(
            f"numbering the parameters gives a name twice: {list(layout.ranges)}; rename one"
        )
    return tuple(parts), layout, fixed


def add_families(operands: list[Operand]) -> Operand:
    """Return the sum. A sum of sums is one flat sum."""
    parts, layout, fixed = combine(flattened(operands, Sum, "added"))
    terms = [part.family for part in parts]
    if not all(term.is_white for term in terms):
        nuggets = {
            outer: Nugget() for part in parts if part.family.is_white for _, outer in part.names
        }
        layout = Layout(tuple((layout.ranges | nuggets).items()))
    family = Sum(
        " + ".join(term.name for term in terms),
        terms[0].ndim,
        layout,
        start=Starts(parts),
        isotropic=all(term.isotropic for term in terms),
        mirrored=all(term.mirrored for term in terms),
        vanishes=all(term.vanishes for term in terms),
        has_user_code=any(term.has_user_code for term in terms),
        variables=terms[0].variables,
        parts=parts,
    )
    return Operand(family, fixed)


def separable_family(operands: list[Operand]) -> Operand:
    """Return the separable product of two operands, which has the scale of the first."""
    parts, layout, fixed = combine([operands[0], operands[1].without_scale()])
    first, second = (part.family for part in parts)
    family = Product(
        f"separable({first.name}, {second.name})",
        first.ndim + second.ndim,
        layout,
        scale=first.scale and parts[0].outer_name(first.scale),
        mirrored=all(factor.mirrored or factor.ndim == 1 for factor in (first, second)),
        vanishes=first.vanishes or second.vanishes,
        has_user_code=first.has_user_code or second.has_user_code,
        parts=parts,
    )
    return Operand(family, fixed)
