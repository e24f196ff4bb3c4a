"""Times Keylime's check of ASCII logs, given on standard input as [{"Log": ..., "PCR": ...}]."""

import copy
import json
import logging
import sys
import time
import types

# Keylime imports gpg only for signed policies, and it takes a C library to build.
sys.modules["gpg"] = types.ModuleType("gpg")

from keylime.common.algorithms import Hash
from keylime.ima import ima

logging.disable(logging.CRITICAL)

# Keylime parses dm events only under a dm policy. This one allows any single-target device.
policy = copy.deepcopy(ima.EMPTY_RUNTIME_POLICY)
policy["excludes"] = ["boot_aggregate"]
policy["ima"]["dm_policy"] = {
    "version": 1,
    "match_on": "name",
    "rules": {
        "any": {
            "required": False,
            "device_resume_required": False,
            "allow_clear": True,
            "device_remove": {"allow_removal": True},
            "device_rename": {"valid_name": None, "valid_uuid": None},
            "table_load": {
                "allow_multiple_loads": True,
                "name": ".*",
                "uuid": None,
                "major": None,
                "minor": None,
                "minor_count": None,
                "num_targets": 1,
                "targets": [{}],
            },
        }
    },
}

hosts = json.load(sys.stdin)
refused = 0
start = time.process_time_ns()
for host in hosts:
    pcr, failure = ima.process_measurement_list(
        None, host["Log"].split("\n"), runtime_policy=policy, pcrval=host["PCR"], hash_alg=Hash.SHA256
    )
    if pcr != host["PCR"]:
        sys.exit("the replay does not match")
    refused += len(failure.events)
json.dump({"CPU": time.process_time_ns() - start, "Refused": refused}, sys.stdout)
