package bench

import (
	"crypto/sha1"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
)

const imaPCR = 10

// record is a measurement before it is given a form.
type record struct {
	template string
	digest   [sha256.Size]byte
	name     string
	// last is the signature of ima-sig or the buffer of ima-buf. ima-ng has no such field.
	last []byte
}

func bufferRecord(name string, buffer []byte) record {
	return record{template: "ima-buf", digest: sha256.Sum256(buffer), name: name, last: buffer}
}

func (r *record) templateData() []byte {
	const algorithm = "sha256:\x00"
	le := binary.LittleEndian
	data := make([]byte, 0, 64+len(r.name)+len(r.last))
	data = le.AppendUint32(data, uint32(len(algorithm)+len(r.digest)))
	data = append(append(data, algorithm...), r.digest[:]...)
	data = le.AppendUint32(data, uint32(len(r.name)+1))
	data = append(append(data, r.name...), 0)
	if r.template != "ima-ng" {
		data = append(le.AppendUint32(data, uint32(len(r.last))), r.last...)
	}
	return data
}

func (r *record) appendTo(log []byte, templateDigest [sha1.Size]byte, ascii bool) []byte {
	if !ascii {
		le, data := binary.LittleEndian, r.templateData()
		log = append(le.AppendUint32(log, imaPCR), templateDigest[:]...)
		log = append(le.AppendUint32(log, uint32(len(r.template))), r.template...)
		return append(le.AppendUint32(log, uint32(len(data))), data...)
	}
	log = hex.AppendEncode(append(log, "10 "...), templateDigest[:])
	log = append(append(log, ' '), r.template...)
	log = hex.AppendEncode(append(log, " sha256:"...), r.digest[:])
	log = append(append(log, ' '), r.name...)
	if r.template != "ima-ng" {
		log = hex.AppendEncode(append(log, ' '), r.last)
	}
	return append(log, '\n')
}
