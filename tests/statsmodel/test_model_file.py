import json

import pytest

from bidsbayes.common.errors import DataError
from bidsbayes.statsmodel.reading import read_stats_model


@pytest.mark.parametrize("key", ["Level", "Name", "GroupBy", "Model"])
def test_a_required_field_that_is_null_is_refused_by_name(tmp_path, key):
    node = {"Level": "Run", "Name": "r", "GroupBy": ["run", "subject"], "Model": {"X": [1]}, "DummyContrasts": {}}
    (tmp_path / "model.json").write_text(json.dumps({"Nodes": [node | {key: None}]}))
    with pytest.raises(DataError, match=f"lacks {key}"):
        read_stats_model(tmp_path / "model.json")
