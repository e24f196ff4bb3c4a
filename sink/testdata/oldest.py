"""Runs statements on the chDB of a Python environment, which has no listener.

Reads a JSON list of statements, and writes a list of {"rows": TSV} or {"error": text}.
"""
import importlib.util
import json
import sys

# The package's own start-up wants pandas and pyarrow, which its engine does not.
sys.path += importlib.util.find_spec("chdb").submodule_search_locations
import _chdb

answers = []
for statement in json.load(sys.stdin):
    result = _chdb.query(statement, "TSV", path=sys.argv[1])
    if result.has_error():
        answers.append({"error": result.error_message()})
    else:
        answers.append({"rows": bytes(result.bytes()).decode(errors="replace")})
json.dump(answers, sys.stdout)
