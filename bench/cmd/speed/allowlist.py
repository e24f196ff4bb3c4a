"""Times Keylime's check of ASCII logs, given as for keylime.py, against the sha256sum list in argv[1]."""

import copy
import json
import logging
import sys
import time
import types

sys.modules["gpg"] = types.ModuleType("gpg")

from keylime.common.algorithms import Hash
from keylime.ima import ima

logging.disable(logging.CRITICAL)

policy = copy.deepcopy(ima.EMPTY_RUNTIME_POLICY)
policy["excludes"] = ["boot_aggregate", "dm_"]
with open(sys.argv[1], encoding="ascii") as listed:
    policy["digests"] = {path: [digest] for digest, path in map(str.split, listed)}

hosts = json.load(sys.stdin)
start = time.process_time_ns()
for host in hosts:
    pcr, failure = ima.process_measurement_list(
        None, host["Log"].split("\n"), runtime_policy=policy, pcrval=host["PCR"], hash_alg=Hash.SHA256
    )
    if pcr != host["PCR"] or failure:
        sys.exit("Keylime refuses an honest log")
json.dump({"CPU": time.process_time_ns() - start}, sys.stdout)
