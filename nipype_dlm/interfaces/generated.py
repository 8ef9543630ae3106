"""Make a step's interface from the signature of its function."""

import inspect
from functools import cache

from nipype.interfaces.base import File, TraitedSpec, traits

from ..options import OPTIONS
from ..pipeline.step import GROWING, Scope, Step
from .base import StepInputSpec, StepInterface
from .extras import EXTRAS
from .products import PRODUCTS, Product
from .traits import SHARED, Images, Source, option, trait_name

Traits = dict[str, traits.TraitType]


@cache
def interface_for(step: Step) -> type[StepInterface]:
    """Make the class, with an input for each parameter and an output for each product."""

    def made(name: str, base: type, members: dict[str, object]) -> type:
        # Pickle finds a class by these two, so MultiProc and clusters can run it.
        place = {"__module__": __package__, "__qualname__": name}
        return type(base)(name.rpartition(".")[2], (base,), place | members)

    name = step.interface
    members: dict[str, object] = {
        # The rest describes the function's own parameters.
        "__doc__": (inspect.getdoc(step.function) or "").split("\nParameters\n")[0],
        "step_name": step.name,
        "input_spec": made(f"{name}.input_spec", StepInputSpec, _inputs(step)),
        "output_spec": made(f"{name}.output_spec", TraitedSpec, _outputs(step)),
    }
    return made(name, StepInterface, members)


def _inputs(step: Step) -> Traits:
    inputs: Traits = {}
    for name in step.inputs:
        row = PRODUCTS[name]
        inputs = {trait_name(other): _input(other).clone() for other in row.beside} | inputs
        inputs |= _product_inputs(step, row, _is_mandatory(step, name))
    return inputs | {trait_name(name): _option_input(step, name) for name in step.uses}


def _is_mandatory(step: Step, name: str) -> bool:
    if name == "domain":  # A map or residuals would bring their own.
        return name in step.requires and not {"stat_map", "residuals"} & set(step.needs)
    return name in step.requires and name not in GROWING and not PRODUCTS[name].has_fallback


def _product_inputs(step: Step, row: Product, is_mandatory: bool) -> Traits:
    """Make the input for one contrast's product and, if the step takes all, that for their list."""
    metadata: dict[str, object] = {"mandatory": True} if is_mandatory else {}
    one = _input(row.input, Source(desc=row.desc))
    if step.scope in (Scope.STUDY, Scope.SPLIT, Scope.CONTRAST) or row.each is None:
        return {row.input: one.clone(**metadata)}
    each = _input(row.each, Images(desc=f"for each contrast: {row.desc}"))
    if not row.is_shared:
        return {row.each: each.clone(**metadata)}
    if is_mandatory:
        metadata["xor"] = [row.input, row.each]
    return {row.input: one.clone(**metadata), row.each: each.clone(**metadata)}


def _input(name: str, otherwise: traits.TraitType = None) -> traits.TraitType:
    return option(name) if name in OPTIONS else SHARED.get(name, otherwise)


def _option_input(step: Step, name: str) -> traits.TraitType:
    if name == "method" and step.methods:
        return traits.Enum(*step.methods, usedefault=True, desc=OPTIONS[name].help)
    if name == step.asked_by:
        return option(name, mandatory=True)
    if name == "method" and step.is_optional(name):
        return option(name, usedefault=False)
    return option(name)


def _outputs(step: Step) -> Traits:
    outputs = {}
    for row in (PRODUCTS[name] for name in step.gives if name in PRODUCTS):
        kind = row.plain or File(exists=True)
        is_listed = row.each is not None and step.scope not in (Scope.STUDY, Scope.CONTRAST)
        if is_listed:
            outputs[str(row.each)] = traits.List(kind, desc=f"for each contrast: {row.desc}")
        if not is_listed or row.is_shared:
            outputs[row.one] = kind.clone(desc=row.desc)
    return outputs | {extra.name: extra.trait for extra in EXTRAS if step.name in extra.step_names}
