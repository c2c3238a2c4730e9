import matplotlib
import matplotlib.pyplot as plt
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows whenever a graph is compiled, or prepared for NumPy."""
    import nutpie
    import pytensor
    from pytensor.link.basic import PerformLinker

    from pymc_gof.backend.program import Program

    calls = []
    for owner, name in [
        (pytensor, "function"),
        (nutpie, "compile_pymc_model"),
        (Program, "_build_batched_graph"),
    ]:
        original = getattr(owner, name)

        def counted(*args, original=original, name=name, **kwargs):
            # The audit has PyTensor run a graph in Python, for which nothing is compiled.
            if not isinstance(getattr(kwargs.get("mode"), "linker", None), PerformLinker):
                calls.append(name)
            return original(*args, **kwargs)

        monkeypatch.setattr(owner, name, counted)
    return calls
