version: 1

rules:
  - name: root-image
    hosts: web-*
    devices: root
    required: true
    forbid: [reload, rename]
    targets:
      type: verity
      root_digest:
        - 6eaffe6b8b01990a1e39712657468e9b722cb64ba9942c6d586948da1bd40967 # in service
        - 1c9f4e0b7a52d3866f0e5b1d94c7a2e8035d6b9f41e8c07a2d5b3f6e9a8c4d10 # rolling out

  - name: strong-luks
    devices: {type: crypt}
    targets:
      cipher_string: aes-xts-plain64
      key_size: {min: 64}

  - name: home-encrypted
    devices: vg0-home
    rests_on: crypt
