# shellcheck shell=bash disable=SC2154
# manufacture_tpm gives a new TPM its EKs, certified by an authority of its own.
manufacture_tpm() {
	local ca=$state/ca
	mkdir -p "$ca"
	printf '%s\n' "statedir = $ca" "signingkey = $ca/signkey.pem" "issuercert = $ca/issuercert.pem" \
		"certserial = $ca/certserial" >"$ca/localca.conf"
	printf -- '--platform-%s\n' 'manufacturer QEMU' 'version 1' 'model q35' >"$ca/options"
	printf '%s\n' "create_certs_tool = $(command -v swtpm_localca)" "create_certs_tool_config = $ca/localca.conf" \
		"create_certs_tool_options = $ca/options" >"$ca/setup.conf"
	swtpm_setup --tpm2 --tpmstate "$state" --pcr-banks "$banks" --config "$ca/setup.conf" \
		--create-ek-cert --lock-nvram >"$ca/log" || die "swtpm_setup failed: $(tail -n 5 "$ca/log")"
}
