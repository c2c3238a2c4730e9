"""Record whole seeded results, and verify that a refactoring leaves their numbers identical.

python benchmarks/baseline.py record /tmp/baseline    # before the change
python benchmarks/baseline.py compare /tmp/baseline   # after it

The corpus reaches every engine and every diagnostic. Names after the directory select some cases.
Results depend on the machine and on the libraries' versions, so none is committed.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from workloads.baseline_cases import CASES


def list_differences(actual: xr.Dataset, expected: xr.Dataset) -> list[str]:
    """Return the names of the variables and attributes that differ, or that only one has."""
    actual_items, expected_items = (
        {name: dataset[name].values for name in dataset.variables} | dataset.attrs
        for dataset in (actual, expected)
    )
    return [
        str(name)
        for name in actual_items | expected_items
        if not xr.Variable.equals(
            *(wrap_value(items.get(name, "absent")) for items in (actual_items, expected_items))
        )
    ]


def wrap_value(value: object) -> xr.Variable:
    """Return `value` as a flat variable, whose comparison takes NaN to equal NaN."""
    return xr.Variable("element", np.ravel(value))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("directory", type=Path)
    parser.add_argument("names", nargs="*", choices=CASES)
    arguments = parser.parse_args()
    arguments.directory.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    has_differences = False
    for name in arguments.names or CASES:
        path, dataset = arguments.directory / f"{name}.nc", CASES[name]().dataset
        if arguments.action == "record":
            dataset.to_netcdf(path)
        elif differences := list_differences(dataset, xr.load_dataset(path)):
            print(f"{name} differs in {', '.join(differences)}", flush=True)
            has_differences = True
    sys.exit(has_differences)


if __name__ == "__main__":
    main()
