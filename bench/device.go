package bench

import (
	"crypto/sha256"
	"fmt"
)

const (
	dmVersion = "dm_version=4.48.0;"
	// maxPayload is the most that fits the kernel's buffer. A longer load is cut into several records.
	maxPayload = 4095

	strongCipher = "aes-xts-plain64"
)

// device is a device-mapper device with the table that it last loaded.
type device struct {
	name, uuid string
	minor      int

	targets   int
	sectors   uint64
	tableHash [sha256.Size]byte
}

func (d *device) metadata() string {
	return fmt.Sprintf("name=%s,uuid=%s,major=253,minor=%d,minor_count=1,num_targets=%d;",
		d.name, d.uuid, d.minor, d.targets)
}

// load gives the device a table in which each target has the same length.
func (d *device) load(sectors uint64, targets ...string) []record {
	d.targets, d.sectors = len(targets), sectors*uint64(len(targets))
	var records []record
	table := sha256.New()
	measure := func(payload []byte) {
		table.Write(payload)
		records = append(records, bufferRecord("dm_table_load", payload))
	}
	head := dmVersion + d.metadata()
	payload := []byte(head)
	for i, target := range targets {
		row := fmt.Sprintf("target_index=%d,target_begin=%d,target_len=%d,%s", i, uint64(i)*sectors, sectors, target)
		if len(payload)+len(row) > maxPayload {
			if i == len(targets)-1 {
				break
			}
			measure(payload)
			payload = []byte(head)
		}
		payload = append(payload, row...)
	}
	measure(payload)
	table.Sum(d.tableHash[:0])
	return records
}

func (d *device) resume() record {
	return bufferRecord("dm_device_resume", fmt.Appendf(nil,
		"%s%sactive_table_hash=sha256:%x;current_device_capacity=%d;", dmVersion, d.metadata(), d.tableHash[:], d.sectors))
}

func (d *device) remove() record {
	return bufferRecord("dm_device_remove", fmt.Appendf(nil,
		"%sdevice_active_metadata=%sactive_table_hash=sha256:%x,remove_all=n;current_device_capacity=%d;",
		dmVersion, d.metadata(), d.tableHash[:], d.sectors))
}

func linearTarget(backing string, start uint64) string {
	return fmt.Sprintf("target_name=linear,target_version=1.4.0,device_name=%s,start=%d;", backing, start)
}

func cryptTarget(cipher string, keySize int) string {
	return fmt.Sprintf("target_name=crypt,target_version=1.28.0,allow_discards=n,same_cpu_crypt=n,high_priority=n,"+
		"submit_from_crypt_cpus=n,no_read_workqueue=n,no_write_workqueue=n,iv_large_sectors=n,"+
		"cipher_string=%s,key_size=%d,key_parts=1,key_extra_size=0,key_mac_size=0;", cipher, keySize)
}

// verityTarget leaves verity_mode out when mode is empty, as the kernel does for its default.
func verityTarget(data, hash, rootDigest, salt, mode string) string {
	if mode != "" {
		mode = ",verity_mode=" + mode
	}
	return fmt.Sprintf("target_name=verity,target_version=1.10.0,hash_failed=V,verity_version=1,"+
		"data_device_name=%s,hash_device_name=%s,verity_algorithm=sha256,root_digest=%s,salt=%s,"+
		"ignore_zero_blocks=n,check_at_most_once=n%s;", data, hash, rootDigest, salt, mode)
}
