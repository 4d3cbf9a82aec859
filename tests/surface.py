"""List the public surface: python tests/surface.py > tests/public_api.txt."""

import inspect
from functools import cached_property

import attrs

import subdiff as sd


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name[0] != "_"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("subdiff")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    for name in sorted(name for name in names if not name.startswith("_")):
        yield name, inspect.getattr_static(kind, name, None)


def public(*modules):
    return {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}


def surface(*modules):
    for name, thing in public(*modules).items():
        if inspect.isfunction(thing):
            yield name + signature(thing)
        elif inspect.isclass(thing) and thing.__module__.startswith("subdiff"):
            made_by_users = attrs.has(thing) and thing is not sd.State
            yield name + (signature(thing) if made_by_users else "")
            for base in thing.__mro__[1:-1]:
                if base.__name__ in sd.__all__ or base.__module__ == "builtins":
                    yield f"{name} is a {base.__name__}"
            for member, value in members(thing):
                call = signature(value) if inspect.isfunction(value) else ""
                abstract = " [abstract]" * (member in getattr(thing, "__abstractmethods__", ()))
                yield f"{name}.{member}{call}{abstract}"
        else:
            yield name


def functions(*modules):
    """Yield the name and the function of all that can be called or read."""
    for name, thing in public(*modules).items():
        if inspect.isfunction(thing):
            yield name, thing
        elif inspect.isclass(thing) and attrs.has(thing):
            yield name, thing.__init__
        for member, value in members(thing) if inspect.isclass(thing) else ():
            getter = (
                value.func if isinstance(value, cached_property) else getattr(value, "fget", value)
            )
            if inspect.isfunction(getter):
                yield f"{name}.{member}", getter


if __name__ == "__main__":
    print(*surface(sd, sd.analysis), sep="\n")
