"""The package without its optional extras."""

import sys

import pytest

import pyomo_ddr as ddr


@pytest.mark.parametrize(("module", "extra"), [("torch", "torch"), ("plots", "matplotlib")])
def test_a_missing_extra_reads_as_a_missing_attribute(module, extra, monkeypatch):
    for name in [extra, *(name for name in sys.modules if name.startswith(f"{extra}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, f"pyomo_ddr.{module}", raising=False)
    monkeypatch.delitem(vars(ddr), module, raising=False)
    assert not hasattr(ddr, module)
    with pytest.raises(ddr.DDRError, match="pip install"):
        getattr(ddr, module)
