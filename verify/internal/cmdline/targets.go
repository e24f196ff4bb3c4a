package cmdline

import (
	"slices"
	"strconv"
	"strings"
)

// targetTypes are those that the kernel creates while it starts. Each function turns a target's
// arguments into attribute names and values, or into nil if they are too few. A type without
// one describes nothing to IMA either.
var targetTypes = map[string]func(arguments []string) []string{
	"linear": linear, "striped": striped, "verity": verity, "crypt": crypt, "delay": nil, "snapshot-origin": nil,
}

func linear(a []string) []string {
	if len(a) != 2 {
		return nil
	}
	return []string{"device_name", a[0], "start", a[1]}
}

func striped(a []string) []string {
	if len(a) < 4 || len(a)%2 != 0 {
		return nil
	}
	pairs := []string{"stripes", a[0], "chunk_size", a[1]}
	for i := 2; i < len(a); i += 2 {
		stripe := "stripe_" + strconv.Itoa(i/2-1)
		pairs = append(pairs, stripe+"_device_name", a[i], stripe+"_physical_start", a[i+1])
	}
	return pairs
}

func verity(a []string) []string {
	const required = 10
	if len(a) < required {
		return nil
	}
	options := lowered(a[required:])
	pairs := []string{
		"hash_failed", "V", "verity_version", a[0], "data_device_name", a[1], "hash_device_name", a[2],
		"verity_algorithm", a[7], "root_digest", strings.ToLower(a[8]), "salt", strings.ToLower(a[9]),
	}
	pairs = append(pairs, flags(options, "ignore_zero_blocks", "check_at_most_once")...)
	for i, option := range options {
		switch {
		case strings.HasSuffix(option, "_corruption"):
			pairs = append(pairs, "verity_mode", option)
		case strings.HasSuffix(option, "_on_error"):
			pairs = append(pairs, "verity_error_mode", option)
		case option == "root_hash_sig_key_desc" && i+1 < len(options):
			pairs = append(pairs, option, a[required+i+1])
		}
	}
	return pairs
}

// crypt gives the key's size, and never the key.
func crypt(a []string) []string {
	const required = 5
	if len(a) < required {
		return nil
	}
	keySize := strconv.Itoa(len(a[1]) / 2)
	if reference, inKeyring := strings.CutPrefix(a[1], ":"); inKeyring {
		keySize, _, _ = strings.Cut(reference, ":")
	}
	options := lowered(a[required:])
	pairs := flags(options, "allow_discards", "same_cpu_crypt", "submit_from_crypt_cpus", "no_read_workqueue", "no_write_workqueue", "iv_large_sectors")
	for _, option := range options {
		if size, ok := strings.CutPrefix(option, "sector_size:"); ok {
			pairs = append(pairs, "sector_size", size)
		}
	}
	return append(pairs, "cipher_string", a[0], "key_size", keySize)
}

// lowered returns options as the kernel compares them, which is without case.
func lowered(options []string) []string {
	return strings.Fields(strings.ToLower(strings.Join(options, " ")))
}

func flags(options []string, names ...string) (pairs []string) {
	for _, name := range names {
		value := "n"
		if slices.Contains(options, name) {
			value = "y"
		}
		pairs = append(pairs, name, value)
	}
	return pairs
}
