"""Every public name has a numpydoc docstring that names its arguments, and an example that runs."""

import doctest
import inspect

import pytest
from numpydoc.docscrape import NumpyDocString

import xcolloc as xc


def public():
    """Each object once, under the first name that leads to it. Overrides inherit their text."""
    found = {}
    for name in xc.__all__:
        found[name] = owner = getattr(xc, name)
        for key in dir(owner) if inspect.isclass(owner) else ():
            member = inspect.getattr_static(owner, key)
            member = getattr(member, "__func__", None) or getattr(member, "func", member)
            is_documented = inspect.isfunction(member) or isinstance(member, property)
            is_override = key == "potential_degree_variances" and owner is not xc.CovarianceModel
            if is_documented and not (key[0] == "_" or is_override or member in found.values()):
                found[f"{name}.{key}"] = member
    return found


PUBLIC = public()
# Users get these from other calls, or they take whatever they are given only to refuse it.
NOT_CALLED = ("Plan", "ReferenceField", "Solution", "CollocError", "CollocWarning", "Gauss.above")


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole_and_its_example_runs(name, tmp_path, monkeypatch):
    text = inspect.cleandoc(PUBLIC[name].__doc__)
    sections = NumpyDocString(text)
    if callable(PUBLIC[name]) and name not in NOT_CALLED:
        signature = inspect.signature(PUBLIC[name])
        entries = sections["Parameters"]
        listed = {each.strip("* ") for entry in entries for each in entry.name.split(",")}
        assert listed == set(signature.parameters) - {"self", "cls"}
        assert all(entry.desc and (entry.type or "*" in entry.name) for entry in entries)
        is_call = inspect.isfunction(PUBLIC[name]) and name != "ReferenceField.checksum"
        assert sections["Returns"] or not is_call or signature.return_annotation is None
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
