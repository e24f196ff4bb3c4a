# Every key of policy version 1. Never edit this file: each release must still read it the same way.
version: 1

extra_attributes: [key_type]
extra_types: [inlinecrypt]

lists:
  images: &images
    - 6EAFFE6B8B01990A1E39712657468E9B722CB64BA9942C6D586948DA1BD40967
    - 0000000000000000000000000000000000000000000000000000000000000012

builtin:
  weak_cipher:
    severity: critical
    min_key_bits: 256
    allow: [aes-cbc-essiv:sha256]
    exempt:
      - hosts: lab-*
      - devices: {name: scratch, uuid: ""}
  verity_corrupt: on
  verity_not_enforcing:
    allow: check_at_most_once
  protection_removed: high
  degraded:
    enabled: true
    max_failed: 1

rules:
  - name: root-image
    description: The root is an image that we shipped.
    severity: critical
    hosts: [web-*, {pattern: 'db-[0-9]+'}]
    devices: root
    required: true
    grace: 30s
    forbid: [reload, rename, remove, clear]
    num_targets: 1
    targets:
      type: verity
      version: 1.*
      index: 0
      begin: 0
      len: {min: 8, max: 4096}
      root_digest: *images
      ignore_zero_blocks: n
      verity_mode: [restart_on_corruption, {unset: true}]

  - name: luks
    devices: {type: crypt, uuid: CRYPT-LUKS2-*}
    targets:
      allow_discards: false
      cipher_string: {not: {pattern: '.*-cbc-.*'}}

  - name: data-encrypted
    devices: [data, {exact: "odd*"}]
    rests_on: [crypt, verity]

  - name: pool
    devices: pool
    allow_unmeasured: true
    allow_rename_away: true
    targets:
      - {type: striped, stripe_*_status: A}
      - {type: inlinecrypt, key_type: wrapped}

  - name: no-loop-images
    severity: warning
    devices: image-*
    forbid: load
