import dataclasses

import pandas as pd
import pytest

from fortproxy._results.storage import schema


@pytest.mark.parametrize("layout", schema.LAYOUTS, ids=lambda layout: layout.type)
def test_the_schema_has_every_field(layout):
    """If this fails, add the new field's word to its layout in `storage/schema.py`."""
    if dataclasses.is_dataclass(layout.cls):
        fields = [each.name for each in dataclasses.fields(layout.cls)]
    else:
        arguments = {"intervals": [], "alpha": 0.05, "subsets": pd.DataFrame()}
        fields = vars(layout.cls(**{k: v for k, v in arguments.items() if k in layout.fields}))
    assert sorted(layout.fields.values()) == sorted(fields)


def test_the_schema_has_every_subclass():
    subclasses = {each for cls in schema.BY_CLASS for each in cls.__subclasses__()}
    assert subclasses and subclasses <= schema.BY_CLASS.keys()
