"""The docstrings that make up the API reference are complete, and their examples run."""

import doctest
import inspect
import re
from pathlib import Path
from pkgutil import resolve_name

import pennylane as qml
import pytest
from matplotlib import pyplot

import pennylane_povm as povm

PAGE = (Path(__file__).parents[1] / "docs/api.md").read_text(encoding="utf-8")
ENTRY = re.compile(r"\.\. auto\w+:: pennylane_povm\.([\w.]+)(\(\))?\n(?: +:members: (.*))?")
ENTRIES = ENTRY.findall(PAGE)
NAMES = [
    name + member
    for name, _, members in ENTRIES
    for member in ["", *(f".{each}" for each in re.findall(r"\w+", members))]
]
NOT_CONSTRUCTED = {name for name, brackets, _ in ENTRIES if brackets}
PUBLIC = {*povm.__all__, *(f"plotting.{name}" for name in povm.plotting.__all__)} - {"plotting"}


def test_every_public_name_is_listed():
    assert set(NAMES) >= PUBLIC


@pytest.mark.parametrize("name", NAMES)
def test_docstring(name, tmp_path, monkeypatch):
    thing = resolve_name(f"pennylane_povm.{name}")
    text = inspect.getdoc(thing)
    assert text
    if name in NOT_CONSTRUCTED and not name.endswith(("Record", "Calibration")):
        fields = [field for field in thing.__dataclass_fields__ if not field.startswith("_")]
        assert [field for field in fields if f"    {field}: " not in text] == []
    elif callable(thing) and name not in {*NOT_CONSTRUCTED, "POVMWarning"}:
        signature = inspect.signature(thing)
        arguments = [each for each in signature.parameters if each != "self"]
        assert [each for each in arguments if not re.search(rf"    \**{each}: ", text)] == []
        assert "Raises:" in text or not arguments
        assert "Returns:" in text or signature.return_annotation is None or inspect.isclass(thing)

    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"qml": qml, "povm": povm}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    pyplot.close("all")
    assert not failed
    assert attempted or not (name in PUBLIC or inspect.isroutine(thing))
