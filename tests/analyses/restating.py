"""The check that a stored fit under other settings gives what a fresh one does."""

import json

from bidsbayes.outputs.stored import stored_results
from tests.support import contents


def _outputs(root):
    sidecars = {path.name: json.loads(path.read_text()) for path in root.glob("sub-*/func/*.json")}
    return contents(root) | sidecars


def _notes(root):
    return {str(stored.stem): sorted(note.text for note in stored.notes) for stored in stored_results(root, "01")}


def assert_restated_as_fresh(app, study, out, fresh, options, change):
    assert "reading" in app(study, *options).err
    before = _outputs(out)
    assert "reading" not in app(study, *options, change).err
    app(study, *options, change, to=fresh)
    assert _outputs(out) != before
    assert _outputs(out) == _outputs(fresh)
    assert _notes(out) == _notes(fresh)
